//! `submit_streaming`.

use crate::gate::{Gate, double, hold, kind, note};
use crate::support::{BRIEF, MB, announce, assert_says, hang, read_null};
use futures_executor::block_on;
use futures_util::{StreamExt, TryStreamExt};
use multi_proc::prelude::*;
use multi_proc::{
    ErrorKind, PoolBuilder, Replies, ReplyError, ReplySender, SharedBytes, TaskError,
};
use multi_testkit::{Case, cases, eventually, scaled};
use serde::{Deserialize, Serialize, Serializer};
use serde_bytes::ByteBuf;
use std::path::PathBuf;
use std::time::Duration;
use std::{process, thread};

type Out<T> = ReplySender<T>;

fn count(_: &Context, end: u64, out: &mut Out<u64>) -> anyhow::Result<()> {
    (0..end).try_for_each(|n| Ok(out.send(&n)?))
}

/// Sends numbered kilobytes without end, and notes how far it has come when it is stopped.
fn flood(_: &Context, gate: PathBuf, out: &mut Out<(u64, ByteBuf)>) -> anyhow::Result<()> {
    for n in 0.. {
        if n == 100 {
            announce(&gate.join("pid"));
        }
        let sent = out.send(&(n, ByteBuf::from([7; 1000])));
        sent.inspect_err(|_| note(&gate, &n.to_string()))?;
    }
    Ok(())
}

/// The replies, and the error that has ended them.
fn split<T>(replies: Replies<T>) -> (Vec<T>, Option<TaskError>) {
    let (mut replies, mut values) = (replies.into_iter(), Vec::new());
    let error = replies.find_map(|it| it.map(|value| values.push(value)).err());
    assert!(replies.next().is_none() && replies.next().is_none());
    (values, error)
}

fn worker(pool: &Pool) -> u32 {
    let index = |_: &Context, ()| Ok(multi_proc::worker_index());
    assert_eq!(pool.call(&Context::new(), (), index).unwrap(), Some(0));
    pool.stats().restarts.try_into().unwrap()
}

fn replies_come_in_order_in_every_way_of_reading(builder: PoolBuilder) {
    const END: u64 = 20_000;
    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    let (start, expected) = (
        || pool.submit_streaming(&ctx, END, count),
        Vec::from_iter(0..END),
    );
    assert!(matches!(split(start()), (values, None) if values == expected));
    assert_eq!(block_on(start().try_collect::<Vec<_>>()).unwrap(), expected);
    let mut replies = start();
    let read = async move {
        let mut values = Vec::new();
        while let Some(value) = replies.recv().await {
            values.push(value.unwrap());
        }
        assert!(replies.recv().await.is_none());
        values
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert_eq!(runtime.block_on(runtime.spawn(read)).unwrap(), expected);
    assert!(
        matches!(split(pool.submit_streaming(&ctx, 0, count)), (values, None) if values.is_empty())
    );
}

fn a_reply_comes_while_its_task_runs(builder: PoolBuilder) {
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let replies = pool.submit_streaming(&Context::new(), gate.path(), |ctx, gate, out| {
        (1..=3).try_for_each(|n| out.send(&n))?;
        hold(ctx, gate)?;
        Ok(out.send(&4)?)
    });
    let mut replies = replies.into_iter().map(Result::unwrap);
    assert!(replies.by_ref().take(3).eq([1, 2, 3]));
    gate.open();
    assert!(replies.eq([4]));
}

fn what_was_sent_comes_before_any_failure(builder: PoolBuilder) {
    let builder = builder.task_timeout(scaled(Duration::from_secs(1)));
    let pool = builder.grace(BRIEF).build().unwrap();
    let expected = [
        ErrorKind::Failed,
        ErrorKind::Panicked,
        ErrorKind::Crashed {
            signal: libc::SIGSEGV,
        },
        ErrorKind::Exited { code: 0 },
        ErrorKind::TimedOut,
    ];
    for (way, expected) in expected.into_iter().enumerate() {
        let replies = pool.submit_streaming(&Context::new(), way, |ctx, way, out| {
            count(ctx, 1000, out)?;
            match way {
                0 => anyhow::bail!("no"),
                1 => std::panic::resume_unwind(Box::new("no")),
                2 => _ = read_null(),
                3 => process::exit(0),
                _ => {}
            }
            hang()
        });
        let (values, error) = split(replies);
        assert_eq!(
            (values, error.unwrap().kind()),
            (Vec::from_iter(0..1000), expected)
        );
    }
}

fn a_slow_reader_holds_back_its_own_task_and_no_deadline(builder: PoolBuilder) {
    let (pool, gate) = (builder.workers(2).build().unwrap(), Gate::new());
    let ctx = Context::new().with_timeout(scaled(Duration::from_secs(1)));
    let replies = pool.submit_streaming(&ctx, gate.path(), flood);
    gate.reached();
    let others = split(pool.submit_streaming(&Context::new(), 5000, count));
    assert_eq!(others.0.len(), 5000);
    eventually("the task has ended", || pool.stats().failed == 1);

    let sent: u64 = gate.notes()[0].parse().unwrap();
    assert!((100..200).contains(&sent), "{sent}");
    let (values, error) = split(replies);
    assert!(values.iter().map(|it| it.0).eq(0..sent));
    assert_eq!(
        (error.unwrap().kind(), pool.stats().restarts),
        (ErrorKind::TimedOut, 0)
    );
}

fn dropping_the_replies_frees_the_worker(builder: PoolBuilder) {
    let (pool, gate) = (
        builder.grace(crate::gate::NEVER).build().unwrap(),
        Gate::new(),
    );
    let mut replies = pool
        .submit_streaming(&Context::new(), gate.path(), flood)
        .into_iter();
    assert_eq!(replies.nth(500).unwrap().unwrap().0, 500);
    let waiting = pool.submit_streaming(&Context::new(), gate.path(), flood);
    drop((waiting, replies));
    assert_eq!((worker(&pool), gate.notes().len()), (0, 1));
}

fn replies_that_nobody_reads_hold_back_no_later_call(builder: PoolBuilder) {
    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    // Together they are several windows.
    let all = Vec::from_iter((0..20).map(|_| pool.submit_streaming(&ctx, 2000, count)));
    assert_eq!(pool.call(&ctx, 1, double).unwrap(), 2);
    drop(pool);
    for replies in all {
        assert!(matches!(split(replies), (values, None) if values.len() == 2000));
    }
}

fn replies_that_are_cut_short_never_end_well(builder: PoolBuilder) {
    let (pool, ctx) = (
        builder.grace(crate::gate::NEVER).build().unwrap(),
        Context::new(),
    );
    let mut replies = pool.submit_streaming(&ctx, (), |_, (), out| {
        while out.send(&1).is_ok() {}
        Ok(())
    });
    block_on(replies.next()).unwrap().unwrap();
    ctx.cancel();
    assert_eq!(split(replies).1.unwrap().kind(), ErrorKind::Cancelled);
    let never_sent = split(pool.submit_streaming(&ctx, 5, count));
    assert!(matches!(never_sent, (values, Some(_)) if values.is_empty()));
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Page(ByteBuf, Vec<u32>, Odd);

/// It refuses to be encoded if it is 1, and to be decoded if it is 2.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(try_from = "u8")]
struct Odd(u8);

impl Serialize for Odd {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            1 => Err(serde::ser::Error::custom("it is one")),
            n => serializer.serialize_u8(n),
        }
    }
}

impl TryFrom<u8> for Odd {
    type Error = &'static str;

    fn try_from(n: u8) -> Result<Self, Self::Error> {
        (n != 2).then_some(Self(n)).ok_or("it is two")
    }
}

fn page(len: usize, odd: u8) -> Page {
    Page(
        vec![odd; len].into(),
        (0..len as u32 / 10).collect(),
        Odd(odd),
    )
}

fn a_reply_that_cannot_be_encoded_is_an_error_of_send(builder: PoolBuilder) {
    let pool = builder.max_result_size(2 * MB).build().unwrap();
    let replies = pool.submit_streaming(&Context::new(), (), |_, (), out| {
        for len in [0, MB] {
            let refused = out.send(&page(len, 1));
            anyhow::ensure!(matches!(refused, Err(ReplyError::Codec(_))), "{refused:?}");
            out.send(&page(len, 0))?;
        }
        Ok(out.send(&page(2 * MB, 0))?)
    });
    let (pages, error) = split(replies);
    assert!(pages == [page(0, 0), page(MB, 0)], "{error:?}");
    assert_says(&error.unwrap(), "max_result_size");
}

fn a_reply_that_cannot_be_decoded_ends_the_call(builder: PoolBuilder) {
    let pool = builder.grace(crate::gate::NEVER).build().unwrap();
    let replies = pool.submit_streaming(&Context::new(), (), |_, (), out| {
        [0, 2]
            .into_iter()
            .cycle()
            .try_for_each(|n| Ok(out.send(&Odd(n))?))
    });
    let mut replies = replies.into_iter();
    assert_eq!(replies.next().unwrap().unwrap(), Odd(0));
    assert_eq!(kind(replies.next().unwrap()), ErrorKind::Codec);
    assert!(replies.next().is_none());
    assert_eq!(worker(&pool), 0);
}

fn replies_carry_descriptors_a_few_at_a_time(builder: PoolBuilder) {
    let pool = builder.build().unwrap();
    crate::support::set_limit(libc::RLIMIT_NOFILE as _, 64);
    let replies = pool.submit_streaming(&Context::new(), (), |_, (), out| {
        (0..200).try_for_each(|n| Ok(out.send(&SharedBytes::from_slice(&[n; 100_000])?)?))
    });
    let firsts = replies.into_iter().map(|it| it.unwrap()[0]);
    assert!(firsts.eq(0..200));
}

fn a_task_with_a_state_streams_too(builder: PoolBuilder) {
    let pool = builder.build_with(10_u64, Ok).unwrap();
    let replies = pool.submit_streaming(&Context::new(), 3, |_, base, end: u64, out| {
        (0..end).try_for_each(|n| Ok(out.send(&(*base + n))?))
    });
    assert_eq!(split(replies).0, [10, 11, 12]);
}

fn a_thread_of_the_task_may_send_and_a_fork_may_not(builder: PoolBuilder) {
    let pool = builder.build().unwrap();
    let replies = pool.submit_streaming(&Context::new(), (), |_, (), out: &mut Out<bool>| {
        thread::scope(|scope| scope.spawn(|| out.send(&true)).join().unwrap())?;
        let was_refused = Processes::new().scope(|g| {
            g.spawn(|_| Ok(matches!(out.send(&false), Err(ReplyError::Forked))));
        })?;
        Ok(out.send(&was_refused[0])?)
    });
    assert!(matches!(split(replies), (values, None) if values == [true, true]));
}

fn dropping_the_pool_ends_a_stream_that_nobody_reads(builder: PoolBuilder) {
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let replies = pool.submit_streaming(&Context::new(), gate.path(), flood);
    gate.reached();
    drop(pool);
    let (values, error) = split(replies);
    assert!(values.len() >= 100);
    assert_says(&error.unwrap(), "the pool was dropped");
}

fn a_full_queue_is_the_one_item() {
    let pool = Pool::builder().workers(1).queue(0).build().unwrap();
    let _held = Gate::occupy(&pool);
    let (values, error) = split(pool.submit_streaming(&Context::new(), 5, count));
    assert_eq!(
        (values.len(), error.unwrap().kind()),
        (0, ErrorKind::Overloaded)
    );
}

#[cfg(target_os = "linux")]
fn a_thousand_waiting_calls_take_no_more_threads_or_descriptors_than_one() {
    use futures_util::FutureExt;

    let held = || {
        ["task", "fd"].map(|it| {
            std::fs::read_dir(format!("/proc/self/{it}"))
                .unwrap()
                .count()
        })
    };
    let (pool, gate) = (Pool::new(1).unwrap(), Gate::new());
    let first = pool.submit_streaming(&Context::new(), gate.path(), flood);
    gate.reached();
    let with_one = held();
    let mut all =
        Vec::from_iter((0..1000).map(|_| pool.submit_streaming(&Context::new(), 3, count)));
    assert!(all.iter_mut().all(|it| it.recv().now_or_never().is_none()));
    assert_eq!(held(), with_one);
    drop(first);
    assert!(all.into_iter().all(|it| split(it).0 == [0, 1, 2]));
}

pub fn cases() -> Vec<Case> {
    macro_rules! with_and_without_forks {
        ($($function:ident),* $(,)?) => {[$(
            Case::new(stringify!($function), || $function(Pool::builder().workers(1))),
            Case::new(concat!(stringify!($function), "::fork_each_call"), || {
                $function(Pool::builder().workers(1).fork_each_call());
            }),
        )*]};
    }
    let mut all = Vec::from(with_and_without_forks![
        replies_come_in_order_in_every_way_of_reading,
        a_reply_comes_while_its_task_runs,
        what_was_sent_comes_before_any_failure,
        a_slow_reader_holds_back_its_own_task_and_no_deadline,
        dropping_the_replies_frees_the_worker,
        replies_that_nobody_reads_hold_back_no_later_call,
        replies_that_are_cut_short_never_end_well,
        a_reply_that_cannot_be_encoded_is_an_error_of_send,
        a_reply_that_cannot_be_decoded_ends_the_call,
        replies_carry_descriptors_a_few_at_a_time,
        a_task_with_a_state_streams_too,
        a_thread_of_the_task_may_send_and_a_fork_may_not,
        dropping_the_pool_ends_a_stream_that_nobody_reads,
    ]);
    all.extend(cases![a_full_queue_is_the_one_item]);
    #[cfg(target_os = "linux")]
    all.extend(cases![
        a_thousand_waiting_calls_take_no_more_threads_or_descriptors_than_one
    ]);
    all
}
