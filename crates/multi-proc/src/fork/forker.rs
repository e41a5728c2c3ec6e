//! The one place that calls `fork`.

use super::start::{self, Inheritance};
use super::tether::Tether;
use crate::child::{self, Answer, Call, Jobs, Port, Terms};
use crate::clock::{self, Anchor, MILLISECOND, Moment};
use crate::crash;
use crate::link::{Board, Link};
use crate::output::Output;
use crate::set::{Client, Newborn, Rules, Timing, WorkerSet};
use crate::sys::{self, Process, Socket};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_runtime::descendants::Mark;
use multi_runtime::signal::with_signals_blocked;
use multi_runtime::timer::Deadlines;
use multi_runtime::{CallerSpan, ClosedGate, thread_names};
use multi_wire::Mapping;
use nix::sys::signal::SigSet;
use nix::unistd::{ForkResult, fork};
use std::cell::{Cell, RefCell};
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long a thread that has finished may stay visible.
const PATIENCE: Duration = Duration::from_millis(300);
/// For this long after its fork, a worker with one job is expected to exit at any moment.
const YOUTH: u64 = 20 * MILLISECOND;
const WAYS_OUT: &str = "use `Pool` or `isolate`, or, if the task needs nothing that other threads could be holding, \
    `unsafe { Processes::new().assume_fork_safe() }`";
const IN_WORKER: &str = "; a pool's worker has every thread that starts before `multi_proc::init()`, so call \
    that in a plain `main`, not inside `#[tokio::main]`";

pub(super) type Hook = Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync>;

/// Forks the workers of one group or map.
pub(super) struct Forker {
    pub terms: Terms,
    pub on_start: Option<Hook>,
    pub assume_fork_safe: bool,
    /// Whether the signal handlers were set for the tasks, by a pool's worker.
    pub keeps_handlers: bool,
    /// Whether tasks use what may not change threads.
    pub stays_on_thread: bool,
    tether: RefCell<Option<Arc<Tether>>>,
    /// What to do about other threads.
    pub advice: &'static str,
    /// Through which a fork of a pool's worker passes descriptors.
    pub socket: Option<(Arc<Socket>, usize)>,
    /// How many threads have been waited for in vain. The next task does not wait again, so its own
    /// count may include one of the library's that is awake for a moment.
    in_the_way: Cell<Option<usize>>,
}

fn shared_memory(len: usize) -> Result<Mapping, Failure> {
    let refused = "the OS refused shared memory for a process; set a lower `limit`, or raise the limit on memory";
    Mapping::anonymous(len).map_err(|error| Failure::refused(refused, &error))
}

impl Forker {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            on_start: None,
            assume_fork_safe: false,
            keeps_handlers: false,
            stays_on_thread: false,
            tether: RefCell::default(),
            advice: WAYS_OUT,
            socket: None,
            in_the_way: Cell::new(None),
        }
    }

    /// A new set, of at most `workers` that share a queue, or else of workers with one job each.
    pub fn open(&self, workers: Option<usize>) -> Result<Client, Failure> {
        let Terms {
            options,
            task_timeout,
            ..
        } = &self.terms;
        let rules = Rules {
            options: Arc::clone(options),
            timing: Timing {
                task_timeout: *task_timeout,
                grace: options.grace,
                idle_timeout: None,
            },
            workers: workers.unwrap_or(0),
            one_job: workers.is_none(),
            heeded: self.terms.is_heeded(),
            ..Rules::default()
        };
        let mut client = Client::new(&WorkerSet::new(
            rules,
            Board::new(shared_memory(Board::LEN)?),
        ));
        client.take_bell();
        client.open(None, &[]).map(|()| client)
    }

    pub fn close_gate(&self) -> Result<ClosedGate, Failure> {
        if self.assume_fork_safe {
            return Ok(ClosedGate::ignoring_others());
        }
        let (advice, before) = (self.advice, self.in_the_way.take());
        let patience = before.map_or(PATIENCE, |_| Duration::ZERO);
        let alone = ClosedGate::when_alone(patience).map_err(|error| {
            Failure::refused(
                format!("cannot count threads to see that a fork is safe; {advice}"),
                &error,
            )
        })?;
        alone
            .map_err(|threads| {
                let threads = before.map_or(threads, |it| it.min(threads));
                self.in_the_way.set(Some(threads));
                let mut names = thread_names();
                names.sort();
                names.dedup();
                names.truncate(8);
                let names = if names.is_empty() {
                    String::new()
                } else {
                    format!(" (among them {})", names.join(", "))
                };
                let origin = if crate::worker_index().is_some() { IN_WORKER } else { "" };
                let message = format!(
                    "cannot fork safely, because the program has {threads} threads{names}; {advice}{origin}"
                );
                Failure::text(ErrorKind::NotStarted, message)
            })
    }

    /// Forks a worker for `slot` of the set, which calls `run` for each of its `jobs`. In the parent
    /// `run` is not called.
    ///
    /// # Safety
    ///
    /// Unless tasks stay on the forking thread, all that `run` uses must be fit to move to another.
    pub unsafe fn fork(
        &self,
        client: &Client,
        (slot, jobs): (usize, Jobs),
        run: &mut dyn FnMut(&mut Call<'_>) -> Answer,
    ) -> Result<Newborn, Failure> {
        let link = Link::new(shared_memory(Link::LEN)?);
        let (board, bell) = (Arc::clone(client.set.board()), client.job_bell());
        let capture = self.terms.options.capture_output.map(Output::new);
        let (output, pipe) = capture.transpose()?.unzip();
        // Here these are done once for all forks.
        crash::traces_panics();
        if self.terms.options.memory_limit.is_some() {
            crash::load_names_for_std();
        }
        let mark = Mark::for_child();
        let inherited = Inheritance {
            parent: std::process::id() as i32,
            tether: self.tether(),
            mark,
            variable: (!mark.fits_limit()).then(|| mark.variable()),
            mask: SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty()),
            anchor: Anchor::get(),
            deadlines: Deadlines::get(),
            span: CallerSpan::current(),
            pipe,
        };

        let gate = self.close_gate()?;
        // With this held, no thread that has been vouched for can be printing. On macOS the child
        // could not release it.
        let stdout =
            (self.assume_fork_safe && cfg!(target_os = "linux")).then(|| io::stdout().lock());
        // Or the child would print it again.
        child::flush();
        let at = clock::now();
        if let Jobs::One(number, _) = jobs {
            link.header().prepare(number, at);
        }
        // No handler of the program's may run in the child.
        let (pid, inherited) = with_signals_blocked(|| {
            // SAFETY: every other thread is at rest behind the gate, holding no lock, or the user
            // has vouched for it. The child never leaves `become_worker`.
            let forked = unsafe { fork() };
            drop(stdout);
            match forked {
                Ok(ForkResult::Parent { child }) => (Ok(child), inherited),
                Err(error) => (Err(error), inherited),
                Ok(ForkResult::Child) => {
                    let port =
                        Port::new(board, link.clone(), slot, bell.into(), self.socket.clone());
                    // SAFETY: this is that child, and the caller vouches for `run`.
                    unsafe { start::become_worker(self, inherited, (port, jobs), run) }
                }
            }
        });
        drop((gate, inherited));

        let refused = "the OS refused to fork; set a lower `limit`, or raise the limit on processes or memory";
        let pid = pid.map_err(|error| Failure::refused(refused, &error.into()))?;
        // SAFETY: only the set will hold the link, and an inherited set is neither used nor dropped.
        unsafe { sys::keep_from_children(link.mapping()) };
        Ok(Newborn {
            process: Process::adopt(pid, None),
            mark,
            link,
            output,
            at,
        })
    }

    /// It is kept for as long as there may be workers.
    fn tether(&self) -> Option<Arc<Tether>> {
        let mut tether = self.tether.borrow_mut();
        *tether = tether.take().or_else(Tether::get);
        tether.clone()
    }
}

/// Blocks until a forked worker may have news, or until `deadline`.
///
/// A worker cannot ring for its own end. So while one is expected to exit, this waits for that
/// instead of the bell, a millisecond at a time.
pub(super) fn wait(client: &Client, one_job: bool, deadline: Moment, spin: bool) {
    let now = clock::now();
    let born_after = if one_job {
        now.saturating_sub(YOUTH)
    } else {
        clock::NEVER
    };
    let ((pids, fds), due) = client.set.with(|state| {
        let handles = if state.is_midway() {
            Default::default()
        } else {
            state.handles(born_after)
        };
        (handles, state.due)
    });
    if fds.is_empty() || client.has_rung() {
        return client.sleep(deadline.min(due), spin);
    }
    let timeout = Duration::from_nanos(deadline.saturating_sub(now).min(MILLISECOND));
    let ready = sys::poll(&fds, Some(timeout));
    client.set.with(|state| state.suspect(&pids, &ready));
}
