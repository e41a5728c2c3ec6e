//! What a scope and a map on threads cannot do without.

use super::{nap, wait};
use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::Result;
use multi_core::TaskError;
use std::hint::black_box;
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

/// Each item is claimed by itself, so that another worker could take over from a slow one, and is
/// checked for cancellation. The input is a range, so no thread has to read it.
pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    let (cancelled, share) = (AtomicBool::new(false), work.count.div_ceil(parallelism()));
    let cancelled = black_box(&cancelled);
    work.serve(stage, || {
        let mut results = Vec::<Result<u64, TaskError>>::with_capacity(work.count);
        let parts = results.spare_capacity_mut()[..work.count].chunks_mut(share);
        thread::scope(|scope| {
            for (part, first) in parts.zip((0..).step_by(share)) {
                scope.spawn(move || {
                    let claimed = AtomicUsize::new(first);
                    let claimed = black_box(&claimed);
                    for (slot, index) in part.iter_mut().zip(first..) {
                        let claim = claimed.compare_exchange(index, index + 1, Relaxed, Relaxed);
                        assert!(claim.is_ok() && !cancelled.load(Acquire));
                        slot.write(Ok(work.job.run(index)));
                    }
                });
            }
        });
        // SAFETY: the threads have filled every slot, or the scope would have panicked.
        unsafe { results.set_len(work.count) };
        Ok(results)
    })
}
