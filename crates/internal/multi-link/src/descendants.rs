//! Which of a worker's descendants come from the task that it is running.
//!
//! The parent chooses the worker's [`Mark`], and each task has the next number after it. The worker
//! only tells how far it has counted, so nothing that it writes can aim a sweep at a stranger.
//!
//! Where no limit can carry a mark, the worker has one for life, in its environment. That serves
//! until a task leaves something behind. From then on, a task's descendants are those of the
//! children that were started after it began.

use multi_os::clock;
use multi_os::descendants::{self, Birth, Mark, Sweep};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// No process is started in fewer [`clock::cycles`], so a task that is quicker passes its mark on.
const QUICK: u64 = 20_000;

/// What a worker tells its parent. Zeroed memory is that of one that is starting.
#[repr(C)]
pub struct MarkCounter {
    /// The number of the present mark, and below it the job that had the one before.
    marks: AtomicU64,
    /// Not zero once something may be left of an earlier task: when the present one began.
    began: AtomicU64,
}

impl MarkCounter {
    /// A sweep for the running task of the worker with `mark`, or for its unanswered `job`.
    pub fn sweep(&self, mark: Mark, job: Option<u64>) -> Sweep {
        let (marks, mut sweep) = (self.marks.load(Relaxed), Sweep::default());
        let has_moved_on = job.is_some_and(|job| job as u32 == marks as u32);
        let task = ((marks >> 32) as u32).wrapping_sub(has_moved_on.into());
        sweep.add_limit(mark.of_task(task));
        if !mark.fits_limit() && self.began.load(Relaxed) == 0 {
            sweep.add_variable(mark);
        }
        sweep
    }

    /// Tells `sweep` of the `worker`, while that lives and can lead to its children.
    pub fn show(&self, sweep: &mut Sweep, mark: Mark, worker: i32) {
        // It has the running task's mark too, and the children of earlier tasks.
        sweep.spare(worker);
        if !mark.fits_limit() {
            let began = self.began.load(Relaxed);
            sweep.add_children(worker, (began != 0).then_some(Birth(began)));
        }
    }

    /// In a worker, a sweep for its running task.
    pub fn own_sweep(&self, mark: Mark) -> Sweep {
        let mut sweep = self.sweep(mark, None);
        self.show(&mut sweep, mark, std::process::id().cast_signed());
        sweep
    }
}

/// The worker's side.
pub struct Marker {
    mark: Mark,
    mark_counter: &'static MarkCounter,
    task: u32,
    /// When it last asked whether to move on. `None` if it never does.
    asked_at: Option<u64>,
}

impl Marker {
    /// With `is_for_life` all tasks share the mark.
    pub fn new(mark: Mark, mark_counter: &'static MarkCounter, is_for_life: bool) -> Self {
        mark.set_limit(0);
        Self {
            mark,
            mark_counter,
            task: 0,
            asked_at: (!is_for_life).then(clock::cycles),
        }
    }

    /// Spares what has been started so far, unless the parent gets no answer for `job`. Call it
    /// before that answer, and before the next claim, with the present [`clock::cycles`].
    #[inline]
    pub fn move_on(&mut self, job: u64, now: u64) {
        if let Some(asked_at) = &mut self.asked_at
            && std::mem::replace(asked_at, now).abs_diff(now) > QUICK
        {
            self.take_next(job);
        }
    }

    fn take_next(&mut self, job: u64) {
        if self.mark.fits_limit() {
            self.task = self.task.wrapping_add(1);
            let marks = u64::from(self.task) << 32 | u64::from(job as u32);
            self.mark_counter.marks.store(marks, Relaxed);
            self.mark.of_task(self.task).set_limit(0);
        } else if descendants::may_have_any() {
            self.mark_counter.began.store(Birth::now().0, Relaxed);
        }
    }
}
