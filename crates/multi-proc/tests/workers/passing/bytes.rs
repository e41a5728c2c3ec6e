//! `SharedBytes`.

use super::{limit_descriptors, pattern, shared};
use crate::support::{MB, die_of};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, SharedBytes};
use multi_testkit::{Case, cases};
use std::collections::BTreeMap;

fn buffers_of_any_size_stand_anywhere_in_a_value(way: Way) {
    let value = |len| {
        let (buffer, name) = (shared(len), "a".repeat(20_000));
        let nested = BTreeMap::from([(name, vec![None, Some(buffer.clone()), Some(shared(3))])]);
        (7_u8, buffer, nested)
    };
    let lens = [0, 1, 4096, 3 * MB + 1];
    let echoes = way.run(lens.map(value), |_, value| Ok(value));
    for (len, echo) in lens.into_iter().zip(echoes) {
        assert!(echo.unwrap() == value(len), "{len} bytes changed");
    }
}

/// The device and inode that `bytes` are mapped from.
#[cfg(target_os = "linux")]
fn backing_file(bytes: &[u8]) -> (String, u64) {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let start = format!("{:08x}-", bytes.as_ptr().addr());
    let line = maps.lines().find(|line| line.starts_with(&start)).unwrap();
    let fields: Vec<_> = line.split_whitespace().collect();
    let inode = fields[4].parse().unwrap();
    assert_ne!(inode, 0, "{line}");
    (fields[3].to_owned(), inode)
}

#[cfg(target_os = "linux")]
fn a_buffer_is_mapped_and_counts_towards_no_limit() {
    let builder = Pool::builder().memory_limit(16 * MB).max_result_size(1000);
    let (pool, buffer) = (builder.workers(1).build().unwrap(), shared(64 * MB));
    let call = pool.call(&Context::new(), buffer.clone(), |_, buffer: SharedBytes| {
        let sum: usize = buffer.iter().step_by(4096).map(|&it| usize::from(it)).sum();
        anyhow::ensure!(sum > 0);
        Ok((backing_file(&buffer), buffer))
    });
    let (in_worker, back) = call.unwrap();
    assert_eq!(in_worker, backing_file(&buffer));
    assert!(back == buffer);
    // Without seals the parent takes a copy.
    assert_eq!(backing_file(&back) == in_worker, !cfg!(multi_portable));
}

/// Does what stray C code could do to a buffer.
fn scribble(buffer: &SharedBytes) {
    let (start, len) = (buffer.as_ptr().cast_mut(), buffer.len());
    // SAFETY: the range is one whole mapping, which this process never reads again.
    unsafe {
        if libc::mprotect(start.cast(), len, libc::PROT_READ | libc::PROT_WRITE) == 0 {
            start.write_bytes(0xff, len);
        }
    }
}

fn a_crashing_worker_changes_neither_an_argument_nor_an_earlier_value() {
    thread_local!(static KEPT: SharedBytes = shared(MB));
    let (pool, ctx, argument) = (Pool::new(1).unwrap(), Context::new(), shared(MB));
    let value = pool.call(&ctx, (), |_, ()| Ok(KEPT.with(Clone::clone)));
    let crash = pool.call::<_, ()>(&ctx, argument.clone(), |_, argument| {
        scribble(&argument);
        KEPT.with(scribble);
        die_of(libc::SIGABRT)
    });
    let signal = libc::SIGABRT;
    assert_eq!(crash.unwrap_err().kind(), ErrorKind::Crashed { signal });
    drop(pool);
    assert!(*argument == pattern(MB) && *value.unwrap() == pattern(MB));
}

fn one_buffer_serves_more_calls_than_there_are_descriptors() {
    limit_descriptors(64);
    let (pool, ctx, buffer) = (Pool::new(2).unwrap(), Context::new(), shared(500));
    let items = || (0..buffer.len()).map(|at| (buffer.clone(), at));
    let read = |_: &Context, (buffer, at): (SharedBytes, usize)| Ok(buffer[at]);
    let mapped = pool.map(&ctx, items(), read).into_iter();
    assert!(mapped.map(Result::unwrap).eq(buffer.iter().copied()));
    let calls: Vec<_> = items().map(|item| pool.submit(&ctx, item, read)).collect();
    let called = calls.into_iter().map(|call| call.wait().unwrap());
    assert!(called.eq(buffer.iter().copied()));
}

fn every_worker_that_ever_starts_makes_its_state_from_the_buffer() {
    let builder = Pool::builder().workers(2).recycle_after(1);
    let pool = builder.build_with(shared(MB), Ok).unwrap();
    let results = pool.map(
        &Context::new(),
        0..6,
        |_, state: &mut SharedBytes, _: u8| Ok(**state == pattern(MB)),
    );
    assert!(results.into_iter().all(Result::unwrap));
}

fn buffers_pass_through_isolate_and_a_fork_for_each_call() {
    fn reverse(_: &Context, buffer: SharedBytes) -> anyhow::Result<SharedBytes> {
        Ok(SharedBytes::build(buffer.len(), |out| {
            out.copy_from_slice(&buffer);
            out.reverse();
        })?)
    }
    let pool = Pool::builder().workers(1).fork_each_call().build().unwrap();
    for len in [10, 100_000] {
        let once = multi_proc::isolate(shared(len), reverse).unwrap();
        assert!(*once != pattern(len));
        assert!(*pool.call(&Context::new(), once, reverse).unwrap() == pattern(len));
    }
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![buffers_of_any_size_stand_anywhere_in_a_value];
    cases.extend(cases![
        #[cfg(target_os = "linux")]
        a_buffer_is_mapped_and_counts_towards_no_limit,
        a_crashing_worker_changes_neither_an_argument_nor_an_earlier_value,
        one_buffer_serves_more_calls_than_there_are_descriptors,
        every_worker_that_ever_starts_makes_its_state_from_the_buffer,
        buffers_pass_through_isolate_and_a_fork_for_each_call,
    ]);
    cases
}
