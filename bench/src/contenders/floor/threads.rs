//! What a scope and a map on threads cannot do without.

use super::{Word, nap, wait};
use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::Result;
use multi_core::TaskError;
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;

/// A task may block until the caller or a later task acts. So the caller runs none, and a second
/// thread stands by while the first runs one.
pub fn scope(stage: &Stage, work: Tasks) -> Result<()> {
    let slots: &[AtomicU64] = Vec::from_iter((0..work.count).map(|_| 0.into())).leak();
    let [spawned, claimed, ended] = &*Box::leak(Box::<[AtomicUsize; 3]>::default());
    let claim = move || {
        let next = |at| (at < spawned.load(Acquire)).then_some(at + 1);
        claimed.fetch_update(AcqRel, Acquire, next).ok()
    };
    let serve = move || {
        loop {
            wait(
                || claimed.load(Relaxed) < spawned.load(Relaxed),
                thread::park,
            );
            while let Some(index) = claim().map(|at| at % work.count) {
                slots[index].store(work.job.run(index), Relaxed);
                ended.fetch_add(1, Release);
            }
        }
    };
    let workers = [thread::spawn(serve), thread::spawn(serve)];
    work.serve(stage, || {
        for _ in slots {
            spawned.fetch_add(1, Release);
            workers.iter().for_each(|it| it.thread().unpark());
        }
        wait(|| ended.load(Acquire) == spawned.load(Relaxed), nap);
        Ok(slots.iter().map(|slot| slot.swap(0, Relaxed)).collect())
    })
}

/// How many items a worker takes on at a time, and how many such batches each has room for.
const BATCH: usize = 8192;
const AHEAD: usize = 4;

/// The input need not be `Send` and may block, so the caller reads it, and offers each item before
/// it reads the next. Each is claimed by itself, so that another worker could take over from a slow
/// one, and is checked for cancellation.
pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    let (cancelled, workers) = (AtomicBool::new(false), parallelism());
    let ring = Vec::from_iter((0..BATCH * AHEAD * workers).map(|_| AtomicUsize::new(0)));
    let (cancelled, ring) = (black_box(&cancelled), Vec::from_iter(ring.chunks(BATCH)));
    let items = |batch: usize| ring[batch % ring.len()];
    work.serve(stage, || {
        let mut results = Vec::<Result<u64, TaskError>>::with_capacity(work.count);
        let mut shares = Vec::from_iter((0..workers).map(|_| Vec::new()));
        let batches = results.spare_capacity_mut()[..work.count].chunks_mut(BATCH);
        for (batch, slots) in batches.enumerate() {
            shares[batch % workers].push((batch, slots));
        }
        let (read, free) = (
            &Word::default().0,
            Vec::from_iter((0..workers).map(|_| Word::default())),
        );
        thread::scope(|scope| {
            for (share, Word(free)) in shares.into_iter().zip(&free) {
                scope.spawn(move || {
                    for (batch, slots) in share {
                        let end = batch * BATCH + slots.len();
                        wait(|| read.load(Acquire) >= end, nap);
                        run_batch(work.job, items(batch), slots, cancelled);
                        free.store(batch + workers, Release);
                    }
                });
            }
            for (batch, first) in (0..work.count).step_by(BATCH).enumerate() {
                let free = &free[batch % workers].0;
                wait(
                    || free.load(Acquire) / workers + AHEAD > batch / workers,
                    nap,
                );
                for (slot, index) in items(batch).iter().zip(first..work.count) {
                    slot.store(index, Relaxed);
                    read.store(index + 1, Release);
                }
            }
        });
        // SAFETY: the threads have filled every slot, or the scope would have panicked.
        unsafe { results.set_len(work.count) };
        Ok(results)
    })
}

#[inline(never)]
fn run_batch(
    job: Job,
    items: &[AtomicUsize],
    slots: &mut [MaybeUninit<Result<u64, TaskError>>],
    cancelled: &AtomicBool,
) {
    let claimed = AtomicUsize::new(0);
    let claimed = black_box(&claimed);
    for (at, (item, slot)) in items.iter().zip(slots).enumerate() {
        let claim = claimed.compare_exchange(at, at + 1, Relaxed, Relaxed);
        assert!(claim.is_ok() && !cancelled.load(Acquire));
        slot.write(Ok(job.run(item.load(Relaxed))));
    }
}
