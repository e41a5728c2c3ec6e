//! Threads that work for the library itself: the timer, supervisors, errands.

use super::crew::{Crew, Job};
use super::per_process::{PerProcess, generation};
use crate::error::panic::contain;
use crate::sync::Lock;
use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

/// Service threads that are not at rest.
static ON_DUTY: PerProcess<AtomicUsize> = PerProcess::new();
static ERRANDS: PerProcess<Crew<true>> = PerProcess::new();

thread_local! {
    /// The generation in which this thread became a service thread.
    static SERVES: Cell<Option<u32>> = const { Cell::new(None) };
}

fn is_service() -> bool {
    SERVES.get() == Some(generation())
}

/// Starts a detached thread that takes no signals, and that a fork waits for. Whenever `body`
/// sleeps it must do so through [`rest`](super::gate::rest).
///
/// # Errors
///
/// The OS refused the thread.
pub fn spawn_service(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let on_duty = ON_DUTY.get();
    let builder = std::thread::Builder::new().name(name.to_owned());
    let serve = move || {
        SERVES.set(Some(generation()));
        contain(body);
        on_duty.fetch_sub(1, SeqCst);
    };
    on_duty.fetch_add(1, SeqCst);
    crate::sys::with_signals_blocked(|| builder.spawn(serve).map(drop)).inspect_err(|_| {
        on_duty.fetch_sub(1, SeqCst);
    })
}

pub(super) fn off_duty<R>(sleep: impl FnOnce() -> R) -> R {
    if !is_service() {
        return sleep();
    }
    let on_duty = ON_DUTY.get();
    on_duty.fetch_sub(1, SeqCst);
    let result = sleep();
    on_duty.fetch_add(1, SeqCst);
    result
}

pub(super) fn others_on_duty() -> usize {
    ON_DUTY.get().load(SeqCst) - usize::from(is_service())
}

/// Runs `work` on a service thread of its own, so that it holds up nothing else if it blocks.
///
/// If the OS refuses the thread, `work` is called here and now, with the reason.
pub fn errand(work: impl FnOnce(Option<&io::Error>) + Send + 'static) {
    let errand = Arc::new(Errand(Lock::new(Some(work))));
    if let Err(error) = ERRANDS.get().submit(errand.clone()) {
        errand.call(Some(&error));
    }
}

struct Errand<F>(Lock<Option<F>>);

impl<F: FnOnce(Option<&io::Error>)> Errand<F> {
    fn call(&self, refusal: Option<&io::Error>) {
        let work = self.0.lock().take();
        if let Some(work) = work {
            contain(|| work(refusal));
        }
    }
}

impl<F: FnOnce(Option<&io::Error>) + Send> Job for Errand<F> {
    fn run(self: Arc<Self>) {
        self.call(None);
    }
}
