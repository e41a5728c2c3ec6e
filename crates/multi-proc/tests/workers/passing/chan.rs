//! Channels between a program and its pool's tasks.

use super::{assert_codec, open_descriptors};
use crate::support::die_of;
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TryRecvError};
use multi_testkit::{Case, cases};
use std::sync::LazyLock;

fn a_task_talks_with_its_caller_while_it_runs() {
    let [down, up] = [(); 2].map(|()| Chan::<u32>::sendable(64).unwrap());
    let (pool, ends) = (Pool::new(1).unwrap(), (down.clone(), up.clone()));
    let call = pool.submit(&Context::new(), ends, |_, (down, up)| {
        Ok(down.iter().try_for_each(|n| up.send(&(n * 2)))?)
    });
    for n in 0..100 {
        down.send(&n).unwrap();
        assert_eq!(up.recv(), Ok(n * 2));
    }
    down.close();
    call.wait().unwrap();
}

fn what_tasks_sent_before_they_crashed_arrives() {
    let (pool, chan) = (Pool::new(2).unwrap(), Chan::sendable(1 << 16).unwrap());
    let items = (0..300_u32).map(|n| (n, chan.clone()));
    let results = pool.map(&Context::new(), items, |_, (n, chan)| {
        chan.send(&n)?;
        match n % 100 {
            0 => die_of(libc::SIGKILL),
            _ => Ok(()),
        }
    });
    assert_eq!(results.iter().filter(|it| it.is_err()).count(), 3);
    chan.close();
    let mut sent: Vec<_> = chan.iter().collect();
    sent.sort_unstable();
    assert!(sent.into_iter().eq(0..300));
}

fn a_task_that_waits_on_a_channel_stops_with_its_context() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let [silent, started] = [(); 2].map(|()| Chan::<u32>::sendable(8).unwrap());
    let call = pool.submit(&ctx, (silent, started.clone()), |ctx, (silent, started)| {
        started.send(&std::process::id())?;
        Ok(silent.recv_until(ctx)?)
    });
    let worker = started.recv().unwrap();
    ctx.cancel();
    assert_eq!(call.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    let next = pool.call(&Context::new(), (), |_, ()| Ok(std::process::id()));
    assert_eq!(next.unwrap(), worker, "it had to be killed");
}

fn a_channel_that_a_worker_made_outlives_it() {
    let before = open_descriptors();
    let chan = multi_proc::isolate((), |_, ()| {
        let chan = Chan::sendable(64)?;
        chan.send(&1_u8)?;
        Ok(chan)
    });
    let chan = chan.unwrap();
    chan.send(&2).unwrap();
    assert_eq!([chan.recv(), chan.recv()], [Ok(1), Ok(2)]);
    drop(chan);
    assert_eq!(open_descriptors(), before);
}

fn any_other_channel_is_an_error_that_names_the_remedy() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let argument = pool.call(&ctx, Chan::<u8>::new().unwrap(), |_, _| Ok(()));
    assert_codec(argument, "Chan::sendable");
    let value = pool.call(&ctx, (), |_, ()| Ok(Chan::<u8>::new()?));
    assert_codec(value, "Chan::sendable");
}

/// The manual warns of this.
fn a_static_channel_reaches_nobody() {
    static CHAN: LazyLock<Chan<u8>> = LazyLock::new(|| Chan::sendable(8).unwrap());
    LazyLock::force(&CHAN);
    multi_proc::isolate((), |_, ()| Ok(CHAN.send(&1)?)).unwrap();
    assert_eq!(CHAN.try_recv(), Err(TryRecvError::Empty));
}

pub fn cases() -> Vec<Case> {
    cases![
        a_task_talks_with_its_caller_while_it_runs,
        what_tasks_sent_before_they_crashed_arrives,
        a_task_that_waits_on_a_channel_stops_with_its_context,
        a_channel_that_a_worker_made_outlives_it,
        any_other_channel_is_an_error_that_names_the_remedy,
        a_static_channel_reaches_nobody,
    ]
}
