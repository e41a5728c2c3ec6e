//! The thread on which a forked child runs its tasks.
//!
//! The forking thread's thread-locals are the parent's: its random state, its hash keys, its
//! half-filled buffers. So tasks get a new thread, and the forking one stays behind to watch the
//! parent.
//!
//! But the forking thread may hold the lock of `stdout` or `stderr`, which only it can take again,
//! and which it never releases here. std does not tell. So the new thread first tries both, and if
//! it falls asleep on one, tasks run on the forking thread after all.

use multi_os::ThreadId;
use multi_runtime::{as_daemon, at_thread_end, count_one_as_idle, idle};
use multi_worker::ParentWatcher;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{io, thread};

/// The first pause between two looks at the new thread.
const PAUSE: Duration = Duration::from_micros(200);
/// Where the OS does not say whether it sleeps, it is taken to after this long.
const PATIENCE: Duration = Duration::from_secs(1);

/// The stages of the new thread. It is before the locks, has got past them, or has been given up.
const TRYING: u8 = 0;
const RUNNING: u8 = 1;
const GIVEN_UP: u8 = 2;

/// Calls `work` on a new thread, which then ends the process, and has this one run `watcher`.
///
/// It returns only if `work` will never be called: because this thread holds such a lock, or with
/// the reason why the OS refused the thread. All signals must be blocked.
///
/// # Safety
///
/// `work` must be fit to run on another thread, and must not unwind. No lock of the library's may
/// be held. If this returns, the caller must not.
pub(crate) unsafe fn hand_over(watcher: &ParentWatcher, work: &mut dyn FnMut()) -> io::Result<()> {
    // The new thread may look at these for ever.
    let (stage, id) = &*Box::leak(Box::new((AtomicU8::new(TRYING), OnceLock::new())));
    let leave_trying = move |next| stage.compare_exchange(TRYING, next, SeqCst, SeqCst).is_ok();
    let body = move || {
        let (stdout, stderr) = (io::stdout(), io::stderr());
        id.get_or_init(ThreadId::current);
        drop(stdout.lock());
        drop(stderr.lock());
        while !leave_trying(RUNNING) {
            nix::unistd::pause();
        }
        // First, since C code may end the thread by itself.
        let leaves = at_thread_end(|| multi_worker::leave());
        work();
        if !leaves {
            multi_worker::leave();
        }
    };
    as_daemon(|| {
        // SAFETY: the caller vouches for `work`. This thread goes on only if that is never called.
        unsafe { multi_os::spawn_on_own_stack(body) }?;
        let (mut trying_since, mut pause) = (None, PAUSE);
        while stage.load(SeqCst) == TRYING {
            let is_stuck = id.get().is_some_and(|id: &ThreadId| {
                let waited = trying_since.get_or_insert_with(Instant::now).elapsed();
                id.is_asleep().unwrap_or(waited > PATIENCE)
            });
            if is_stuck && leave_trying(GIVEN_UP) {
                // SAFETY: it sleeps on the lock, or else in its loop.
                unsafe { count_one_as_idle() };
                return Ok(());
            }
            // SAFETY: no lock is held that a fork would mind, and this only sleeps.
            unsafe { idle(|| thread::sleep(pause)) };
            pause = (2 * pause).min(50 * PAUSE);
        }
        watcher.watch()
    })
}
