//! However a call ends, no process keeps what it carried, even if the pool is never used again.

use super::{assert_codec, descriptor, open_descriptors, shared};
use crate::support::{BRIEF, MB, die_of, hang, signal};
use multi_proc::prelude::*;
use multi_proc::{Call, Descriptor, ErrorKind, SharedBytes};
use multi_testkit::{Case, eventually};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use std::io;

/// One of each type that passes as a descriptor.
type Cargo = (Descriptor, SharedBytes, Chan<()>);

/// No mapping of the library's has this size.
const LEN: usize = 23 << 16;

/// How many buffers of [`LEN`] bytes this process has mapped. Only Linux tells.
fn mapped_buffers() -> usize {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let address = |text| usize::from_str_radix(text, 16).unwrap();
    let len = |line| {
        let (start, rest) = str::split_once(line, '-').unwrap();
        address(rest.split_once(' ').unwrap().0) - address(start)
    };
    let is_buffer = |line: &&str| line.contains("(deleted)");
    let buffers = maps.lines().filter(is_buffer);
    buffers.map(len).filter(|&len| len == LEN).count()
}

/// Runs `play` on a pool of one worker, which has room for one waiting call.
fn leaves_nothing(play: fn(&Pool, &Context, Cargo)) {
    let builder = Pool::builder().workers(1).queue(1).grace(BRIEF);
    let (pool, ctx) = (builder.max_result_size(MB).build().unwrap(), Context::new());
    let holdings = || (open_descriptors(), mapped_buffers());
    let in_worker = || {
        let call = pool.call(&ctx, (), |_, ()| Ok((open_descriptors(), mapped_buffers())));
        call.unwrap()
    };
    pool.call(&ctx, shared(1), |_, it| Ok(it)).unwrap();
    let before = (in_worker(), holdings());

    let (reader, writer) = io::pipe().unwrap();
    let cargo = (descriptor(writer), shared(LEN), Chan::sendable(8).unwrap());
    assert_eq!(mapped_buffers(), usize::from(cfg!(target_os = "linux")));
    play(&pool, &Context::new(), cargo);
    // This ends once no process has the writer, and no message in a socket does.
    io::read_to_string(reader).unwrap();
    let no_more = |now: (usize, usize), then: (usize, usize)| now.0 <= then.0 && now.1 == then.1;
    eventually("the parent has let go", || no_more(holdings(), before.1));
    assert!(no_more(in_worker(), before.0));
}

fn echo(_: &Context, cargo: Cargo) -> anyhow::Result<Cargo> {
    Ok(cargo)
}

fn kind<T>(result: Result<T, multi_proc::TaskError>) -> ErrorKind {
    result.err().expect("it succeeded").kind()
}

/// Keeps the worker busy until the call is dropped.
fn occupy(pool: &Pool) -> Call<()> {
    let started = Chan::sendable(8).unwrap();
    let call = pool.submit(&Context::new(), started.clone(), |ctx, started| {
        started.send(&())?;
        Ok(ctx.sleep(std::time::Duration::MAX)?)
    });
    started.recv().unwrap();
    call
}

fn success(pool: &Pool, ctx: &Context, cargo: Cargo) {
    pool.call(ctx, cargo, echo).unwrap();
}

fn panic(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call::<_, ()>(ctx, cargo, |_, _cargo| panic!("on purpose"));
    assert_eq!(kind(result), ErrorKind::Panicked);
}

fn crash(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call::<_, ()>(ctx, cargo, |_, _cargo| die_of(libc::SIGKILL));
    assert!(matches!(kind(result), ErrorKind::Crashed { .. }));
}

fn cancelled_beforehand(pool: &Pool, ctx: &Context, cargo: Cargo) {
    ctx.cancel();
    assert_eq!(kind(pool.call(ctx, cargo, echo)), ErrorKind::Cancelled);
}

fn cancelled_while_waiting(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let _busy = occupy(pool);
    let result = pool.call(&ctx.with_timeout(BRIEF), cargo, echo);
    assert_eq!(kind(result), ErrorKind::TimedOut);
}

fn cancelled_while_the_worker_is_stopped(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let pid = pool.call(ctx, (), |_, ()| Ok(std::process::id())).unwrap();
    signal(pid, libc::SIGSTOP);
    let call = pool.submit(ctx, cargo, echo);
    signal(pid, libc::SIGCONT);
    ctx.cancel();
    drop(call.wait());
}

fn overloaded(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let _calls = [occupy(pool), pool.submit(ctx, (), |_, ()| Ok(()))];
    assert_eq!(kind(pool.call(ctx, cargo, echo)), ErrorKind::Overloaded);
}

fn dropped_while_waiting(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let _busy = occupy(pool);
    drop(pool.submit(ctx, cargo, echo));
}

fn dropped_while_hanging(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let started = cargo.2.clone();
    let _call = pool.submit::<_, ()>(ctx, cargo, |_, cargo| {
        cargo.2.send(&())?;
        hang()
    });
    started.recv().unwrap();
}

fn dropped_before_it_returns_a_value(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let started = cargo.2.clone();
    let _call = pool.submit(ctx, cargo, |ctx, cargo| {
        cargo.2.send(&())?;
        let _cancelled = ctx.sleep(std::time::Duration::MAX);
        Ok(cargo)
    });
    started.recv().unwrap();
}

fn dropped_when_finished(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let _call = pool.submit(ctx, cargo, echo);
    eventually("the call has ended", || {
        let stats = pool.stats();
        stats.busy + stats.waiting == 0
    });
}

fn a_stream_that_is_left_early(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let copies = std::iter::repeat_with(|| {
        let writer = std::os::fd::AsFd::as_fd(&cargo.0).try_clone_to_owned();
        (writer.unwrap().into(), cargo.1.clone(), cargo.2.clone())
    });
    pool.stream(ctx, copies, echo, |mut done| {
        done.nth(20).unwrap().result.unwrap();
    });
}

/// Goes wrong in the middle of a message, after the cargo.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Encode,
    Crash,
    Decode,
    PanicInDecode,
}

impl Serialize for Fault {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Encode => Err(ser::Error::custom("on purpose")),
            Self::Crash => die_of(libc::SIGKILL),
            _ => out.serialize_bool(*self == Self::PanicInDecode),
        }
    }
}

impl<'de> Deserialize<'de> for Fault {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        assert!(!bool::deserialize(input)?, "on purpose");
        Err(de::Error::custom("on purpose"))
    }
}

fn an_argument_that_fails_to_encode(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, (cargo, Fault::Encode), |_, _| Ok(()));
    assert_codec(result, "on purpose");
}

fn an_argument_that_fails_to_decode(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, (cargo.0, Fault::Decode, cargo.1), |_, _| Ok(()));
    assert_codec(result, "on purpose");
}

fn a_value_that_fails_to_encode(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, cargo, |_, cargo| Ok((cargo, Fault::Encode)));
    assert_codec(result, "on purpose");
}

fn a_value_that_fails_to_decode(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, cargo, |_, it| Ok((it.1, Fault::Decode, it.0)));
    assert_codec(result, "on purpose");
}

fn a_value_that_panics_as_it_is_decoded(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, cargo, |_, cargo| Ok((cargo, Fault::PanicInDecode)));
    assert_eq!(kind(result), ErrorKind::Panicked);
}

fn a_value_that_is_too_large(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, cargo, |_, cargo| Ok((cargo, vec![0_u8; 2 * MB])));
    assert_codec(result, "max_result_size");
}

fn a_crash_half_way_through_a_value(pool: &Pool, ctx: &Context, cargo: Cargo) {
    let result = pool.call(ctx, cargo, |_, it| {
        Ok((it, vec![0_u8; MB / 2], Fault::Crash))
    });
    assert!(matches!(kind(result), ErrorKind::Crashed { .. }));
}

pub fn cases() -> Vec<Case> {
    macro_rules! each {
        ($($play:ident),* $(,)?) => {
            vec![$(Case::new(stringify!($play), || leaves_nothing($play))),*]
        };
    }
    each![
        success,
        panic,
        crash,
        cancelled_beforehand,
        cancelled_while_waiting,
        cancelled_while_the_worker_is_stopped,
        overloaded,
        dropped_while_waiting,
        dropped_while_hanging,
        dropped_before_it_returns_a_value,
        dropped_when_finished,
        a_stream_that_is_left_early,
        an_argument_that_fails_to_encode,
        an_argument_that_fails_to_decode,
        a_value_that_fails_to_encode,
        a_value_that_fails_to_decode,
        a_value_that_panics_as_it_is_decoded,
        a_value_that_is_too_large,
        a_crash_half_way_through_a_value,
    ]
}
