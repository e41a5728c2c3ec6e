//! Running code that may block, away from a thread that must not.

use crate::thread_pool::{Job, ThreadPool};
use crate::{Lock, PerProcess, contain};
use std::io;
use std::sync::Arc;

static THREADS: PerProcess<ThreadPool<true>> = PerProcess::new();

/// Runs `work` on a daemon thread of its own, so that it holds up nothing else if it blocks.
///
/// If the OS refuses the thread, `work` is called here and now, with the reason.
pub fn offload(work: impl FnOnce(Option<&io::Error>) + Send + 'static) {
    let job = Arc::new(Offloaded(Lock::new(Some(work))));
    if let Err(error) = THREADS.get().submit(job.clone()) {
        job.call(Some(&error));
    }
}

struct Offloaded<F>(Lock<Option<F>>);

impl<F: FnOnce(Option<&io::Error>)> Offloaded<F> {
    fn call(&self, refusal: Option<&io::Error>) {
        let work = self.0.lock().take();
        if let Some(work) = work {
            contain(|| work(refusal));
        }
    }
}

impl<F: FnOnce(Option<&io::Error>) + Send> Job for Offloaded<F> {
    fn run(self: Arc<Self>) {
        self.call(None);
    }
}
