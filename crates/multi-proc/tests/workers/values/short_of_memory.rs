//! A value that the parent has no memory for costs its own task, and never the parent.

use crate::support::{MB, assert_says, set_limit};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{RecvError, SendError};
use multi_testkit::{Case, cases};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::marker::PhantomData;

/// Leaves this process, and those that it starts, `bytes` of address space.
fn leave(bytes: usize) {
    use_one_heap();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let size = status.lines().find_map(|it| it.strip_prefix("VmSize:"));
    let kib: usize = size.unwrap().trim_end_matches("kB").trim().parse().unwrap();
    set_limit(libc::RLIMIT_AS as _, (kib * 1024 + bytes) as u64);
}

/// glibc reserves 64 MiB for each thread's heap, and at times for one more after a refusal. That would
/// blur what is left.
fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

fn floats(mib: usize) -> Vec<f64> {
    vec![0.0; mib * MB / size_of::<f64>()]
}

#[track_caller]
fn assert_no_memory(error: &TaskError) {
    assert_eq!(error.kind(), ErrorKind::Codec, "{error}");
    assert_says(error, "memory");
}

/// The first long slice keeps the memory that it arrives in. For a second, the bytes fit, and so would
/// the value, but not both.
fn a_value_of_80_mib_with_100_left(way: Way) {
    let way = way.on_start(|| {
        set_limit(libc::RLIMIT_AS as _, libc::RLIM_INFINITY);
        Ok(())
    });
    leave(100 * MB);
    let [large] = way.run([80], |_, mib| Ok((floats(1), floats(mib))));
    assert_no_memory(&large.map(drop).unwrap_err());
    let [alone] = way.run([80], |_, mib| Ok(floats(mib)));
    assert_eq!(alone.unwrap().len(), 80 * MB / 8);
    let [small] = way.run([20], |_, mib| Ok(floats(mib)));
    assert!(small.unwrap() == floats(20));
}

fn an_argument_that_the_caller_cannot_copy() {
    use_one_heap();
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let len = |_: &Context, it: (Vec<f64>, Vec<f64>)| Ok(it.0.len() + it.1.len());
    leave(100 * MB);
    // The first long slice travels apart, and the second in the body.
    for (first, second) in [(80, 0), (1, 80)] {
        let result = pool.call(&ctx, (floats(first), floats(second)), len);
        assert_no_memory(&result.unwrap_err());
    }
    assert_eq!(
        pool.call(&ctx, (floats(1), floats(0)), len).unwrap(),
        MB / 8
    );
    assert_eq!(pool.stats().restarts, 0);
}

fn an_argument_that_the_worker_cannot_hold() {
    let limited = Pool::builder().workers(1).on_start(|| {
        leave(100 * MB);
        Ok(())
    });
    let (pool, ctx) = (limited.build().unwrap(), Context::new());
    let call = |first, second| {
        pool.call(&ctx, (floats(first), floats(second)), |_, it| {
            Ok(it.0.len())
        })
    };
    assert_no_memory(&call(1, 80).unwrap_err());
    assert_no_memory(&call(200, 0).unwrap_err());
    assert_eq!(call(80, 0).unwrap(), 80 * MB / 8);
    assert_eq!(pool.stats().restarts, 0);
}

fn a_message_on_a_channel() {
    let chan = Chan::<(Vec<f64>, Vec<f64>)>::with_capacity(300 * MB).unwrap();
    for mib in [80, 120, 1] {
        chan.send(&(floats(mib), Vec::new())).unwrap();
    }
    leave(100 * MB);
    for _ in 0..2 {
        let error = chan.recv().unwrap_err();
        assert!(matches!(error, RecvError::Codec(_)), "{error}");
        assert!(error.to_string().contains("memory"), "{error}");
    }
    assert!(chan.recv().unwrap().0 == floats(1));
    let sent = chan.send(&(floats(1), floats(80)));
    assert!(matches!(sent, Err(SendError::Codec(_))), "{sent:?}");
}

/// It writes `W`, and reads `R`, which may take far more memory.
struct Grows<W, R>(Option<W>, PhantomData<R>);

impl<W: Serialize, R> Serialize for Grows<W, R> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.0.as_ref().unwrap().serialize(out)
    }
}

impl<'de, W, R: Deserialize<'de>> Deserialize<'de> for Grows<W, R> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        R::deserialize(input).map(|_| Self(None, PhantomData))
    }
}

fn a_short_message_that_decodes_to_much() {
    /// Its `None` takes a byte in a message, and 2 KiB in memory.
    type Wide = Option<[[u64; 32]; 8]>;
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Buffered {
        Bytes(#[expect(dead_code, reason = "it is only read into")] Vec<u8>),
    }
    fn assert_refused<W: Serialize, R: DeserializeOwned>(written: W) {
        // An allocator may keep what the last value took.
        leave(50 * MB);
        let chan = Chan::<Grows<W, R>>::with_capacity(8 * MB).unwrap();
        chan.send(&Grows(Some(written), PhantomData)).unwrap();
        let error = chan.recv().err().expect("it has fitted");
        assert!(error.to_string().contains("memory"), "{error}");
    }
    let nulls = |len| vec![(); len];
    let entries = || BTreeMap::from_iter((0..30_000).map(|key| (key, ())));
    assert_refused::<_, Vec<Wide>>(nulls(30_000));
    assert_refused::<_, Vec<Wide>>(nulls(100_000));
    assert_refused::<_, VecDeque<Wide>>(nulls(100_000));
    assert_refused::<_, Vec<Vec<Wide>>>(vec![nulls(10); 40_000]);
    assert_refused::<_, HashMap<u32, Wide>>(entries());
    assert_refused::<_, BTreeMap<u32, Wide>>(entries());
    assert_refused::<_, Buffered>(vec![0_u8; 4 * MB]);
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![a_value_of_80_mib_with_100_left];
    cases.extend(cases![
        an_argument_that_the_caller_cannot_copy,
        an_argument_that_the_worker_cannot_hold,
        a_message_on_a_channel,
        a_short_message_that_decodes_to_much,
    ]);
    cases
}
