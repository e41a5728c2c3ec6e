//! Making sure that neither a worker nor what its task has started outlives the parent.

use crate::memory;
use crate::port::Port;
use crate::stdio::exit;
use multi_core::backend::Failure;
use multi_link::{ABANDONED, Header};
use multi_os::Socket;
use multi_os::descendants::{self, Mark};
use multi_runtime::{spawn_bare_daemon, timer};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, signal};
use nix::unistd::{ForkResult, Pid, alarm, fork, getppid};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How often a worker looks at its parent where the OS cannot tell it.
const PAUSE: Duration = Duration::from_millis(200);
/// How long a worker with no task may take to drop its state and its thread-locals.
const NOTICE: Duration = Duration::from_secs(1);
/// How many seconds a sweep may take. The task may have left a lock held that it needs.
const LAST_SECONDS: u32 = 5;
/// A task that closes every descriptor is unlikely to open so many that it takes this number.
const HIGH: RawFd = 63;

/// Whether a task runs, or the code that starts the worker.
static IS_AT_WORK: AtomicBool = AtomicBool::new(true);

/// Clear it before the reply, after which the program may end.
#[inline]
pub(crate) fn set_at_work(is_at_work: bool) {
    IS_AT_WORK.store(is_at_work, Relaxed);
}

/// Whose end a worker waits for, and whom it takes with it.
#[derive(Clone)]
pub struct ParentWatcher {
    parent: i32,
    /// A task may close it, so it is never closed here, and trusted once.
    pidfd: Option<RawFd>,
    /// The parent holds the other end, until it calls `exec`.
    socket: Option<Arc<Socket>>,
    mark: Mark,
    header: &'static Header,
}

impl ParentWatcher {
    /// Call it before any code of the user's runs.
    pub fn new(parent: i32, socket: Option<Arc<Socket>>, mark: Mark, port: &Port) -> Self {
        set_at_work(true);
        // So that the thread need not allocate, which a `memory_limit` could refuse it.
        timer::Deadlines::get();
        let pidfd = multi_os::open_pidfd(parent).ok().map(|fd| {
            fcntl(&fd, FcntlArg::F_DUPFD_CLOEXEC(HIGH)).unwrap_or_else(|_| fd.into_raw_fd())
        });
        Self {
            parent,
            pidfd,
            socket,
            mark,
            header: port.header,
        }
    }

    /// For the thread that runs tasks, and again once it may have changed its user. A task that
    /// calls `exec` loses the watching thread, and the handler that ignores this signal.
    pub fn hang_up_with_parent() {
        multi_os::signal_at_parents_end(Signal::SIGHUP);
    }

    /// For a worker that is to be confined, and so cannot be relied on to leave. The OS kills it instead.
    pub fn leave_to_os(self) {
        // SAFETY: it has been opened for this value, before any code of the user's.
        drop(self.pidfd.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        multi_os::signal_at_parents_end(Signal::SIGKILL);
        if self.is_orphaned() {
            exit(1);
        }
    }

    /// Has a new thread [`watch`](Self::watch).
    pub fn watch_on_new_thread(&self) -> Result<(), Failure> {
        let refused = "the OS refused the thread that watches the parent; raise the limit on threads or memory";
        let watcher = self.clone();
        spawn_bare_daemon(c"multi-watcher", move || watcher.watch())
            .map_err(|error| Failure::refused(refused, &error))
    }

    /// Ends the process once the parent has ended or has called `exec`. Meanwhile it keeps the
    /// deadlines that a fork has inherited. The thread must be a daemon thread that holds no lock.
    pub fn watch(&self) -> ! {
        // Even if the process has been stopped.
        multi_os::signal_at_parents_end(Signal::SIGCONT);
        let socket = self.socket.as_deref();
        let mut fds = [self.pidfd, socket.map(|it| it.as_fd().as_raw_fd())];
        let mut pause = self.pidfd.is_none().then_some(PAUSE);
        while !self.is_orphaned() && !socket.is_some_and(Socket::is_hung_up) {
            let due = timer::expire_due().map(|at| at.saturating_duration_since(Instant::now()));
            // SAFETY: no lock is held, and nothing is shared.
            if unsafe { multi_os::any_ready_idly(fds, pause.into_iter().chain(due).min()) } {
                (fds, pause) = ([None; 2], Some(PAUSE));
            }
        }
        self.let_leave();
        self.die()
    }

    /// A program may end without dropping its pool, as when that is in a static. This gives a
    /// worker with no task the time to leave in good order, which ends the process.
    fn let_leave(&self) {
        let (orders, began) = (&self.header.orders, Instant::now());
        while !IS_AT_WORK.load(Relaxed) && began.elapsed() < NOTICE {
            orders.dismissed.store(ABANDONED, Relaxed);
            orders.new_job.notify();
            orders.changed.notify();
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn is_orphaned(&self) -> bool {
        let now = getppid().as_raw();
        // A parent in another pid namespace shows as 0. On macOS a debugger that attaches becomes
        // the parent, and only process 1 adopts orphans.
        ![self.parent, 0].contains(&now) && (cfg!(target_os = "linux") || now == 1)
    }

    /// A fork of the worker sweeps, so that the task does not run on meanwhile, and start more.
    fn die(&self) -> ! {
        if descendants::may_have_any() {
            end_in_time();
            memory::lift_limit();
            let mut sweep = self.header.mark_counter.own_sweep(self.mark);
            // SAFETY: the child only allocates and makes system calls. If another thread held a lock
            // that it needs, the alarm ends it.
            match unsafe { fork() } {
                Ok(ForkResult::Parent { .. }) => {}
                Ok(ForkResult::Child) => {
                    end_in_time();
                    sweep.finish();
                    exit(0);
                }
                Err(_) => sweep.finish(),
            }
        }
        let _ = kill(Pid::this(), Signal::SIGKILL);
        // The first process of a pid namespace cannot kill itself.
        exit(1)
    }
}

fn end_in_time() {
    // SAFETY: the default action runs no code.
    let _ = unsafe { signal(Signal::SIGALRM, SigHandler::SigDfl) };
    let _ = SigSet::from(Signal::SIGALRM).thread_unblock();
    alarm::set(LAST_SECONDS);
}
