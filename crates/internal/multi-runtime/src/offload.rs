//! Running code that may block, away from a thread that must not.

use crate::daemon::is_daemon;
use crate::lock::Lock;
use crate::per_process::PerProcess;
use crate::thread_pool::{Job, ThreadPool};
use crate::unwind::contain;
use std::cell::Cell;
use std::io;
use std::sync::Arc;

static THREADS: PerProcess<ThreadPool<true>> = PerProcess::new();

thread_local! {
    /// Whether this thread is running offloaded work.
    static OFFLOADED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on a daemon thread of its own, so that it holds up nothing else if it blocks.
///
/// If the OS refuses the thread, `work` is called here and now, with the reason.
pub fn offload(work: impl FnOnce(Option<&io::Error>) + Send + 'static) {
    let job = Arc::new(Offloaded(Lock::new(Some(work))));
    if let Err(error) = THREADS.get().submit(job.clone()) {
        job.call(Some(&error));
    }
}

/// Drops a user's value whose last holder could be any thread. A panic goes no further, and a daemon
/// thread that others depend on has another do it.
pub fn discard(value: impl Send + 'static) {
    if is_daemon() && !OFFLOADED.get() {
        offload(|_| drop(value));
    } else {
        contain(|| drop(value));
    }
}

struct Offloaded<F>(Lock<Option<F>>);

impl<F: FnOnce(Option<&io::Error>)> Offloaded<F> {
    fn call(&self, refusal: Option<&io::Error>) {
        let work = self.0.lock().take();
        if let Some(work) = work {
            let before = OFFLOADED.replace(true);
            contain(|| work(refusal));
            OFFLOADED.set(before);
        }
    }
}

impl<F: FnOnce(Option<&io::Error>) + Send> Job for Offloaded<F> {
    fn run(self: Arc<Self>, _: &crate::PoolThread) {
        self.call(None);
    }
}
