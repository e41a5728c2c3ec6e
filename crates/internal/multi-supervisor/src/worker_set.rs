//! A set of workers, as the threads of its program share it.

use crate::mode::Mode;
use crate::slots::Activity;
use crate::state::State;
use crate::stats::Stats;
use crate::supervisor::{SOCKET, Sleep};
use crate::wait::Waiter;
use crate::worker::NewWorker;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_jobs::{TICK, Word};
use multi_link::life::Order;
use multi_link::{CALL_INTERVAL, Link, Options, SET_WORD, SetMemory, WAKE_WORDS};
use multi_os::clock::{self, Moment, NEVER};
use multi_os::{Mapping, Socket};
use multi_runtime::{Lock, LockGuard, contain, drop_last, generation, with_upgraded};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::{io, mem};

/// A mapping is freed only with the last of its links.
const MOST_LINKS_TOGETHER: usize = 16;

/// The workers of one pool, map or group. A clone is another handle on the same set.
#[derive(Clone)]
pub struct WorkerSet(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    state: Lock<State>,
    memory: Arc<SetMemory>,
    options: Arc<Options>,
    /// The first shared wake word that has never been given out, and those that have come back.
    free_words: Lock<(usize, Vec<usize>)>,
    spare_links: Lock<Vec<Link>>,
    generation: u32,
}

impl WorkerSet {
    /// A set with no worker yet. Those of a pool reach it through a pair of `sockets`, of which the
    /// first is the parent's end.
    pub fn new(
        options: Arc<Options>,
        mode: Mode,
        memory: SetMemory,
        sockets: Option<(Socket, Arc<Socket>)>,
    ) -> Self {
        let memory = Arc::new(memory);
        let mut state = State::new(Arc::clone(&options), mode, Arc::clone(&memory));
        state.descriptors.sockets = sockets;
        Self(Arc::new(Shared {
            state: Lock::new(state),
            memory,
            options,
            free_words: Lock::new((SET_WORD + 1, Vec::new())),
            spare_links: Lock::default(),
            generation: generation(),
        }))
    }

    /// The options that it was made with.
    #[inline]
    pub fn options(&self) -> &Options {
        &self.0.options
    }

    /// The memory that its workers share.
    #[inline]
    pub fn memory(&self) -> &Arc<SetMemory> {
        &self.own().memory
    }

    /// Whether this is a forked child's copy. The workers are not its children, their memory is
    /// not mapped in it, and the lock may be held. Most methods panic then.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.0.generation != generation()
    }

    /// Fails if it [`is_inherited`](Self::is_inherited).
    #[inline]
    pub fn check_process(&self) -> Result<(), Failure> {
        let message = "a forked child cannot use its parent's pool; build a pool in the child";
        match self.is_inherited() {
            true => Err(Failure::text(ErrorKind::NotStarted, message)),
            false => Ok(()),
        }
    }

    #[inline]
    fn own(&self) -> &Shared {
        assert!(
            !self.is_inherited(),
            "a forked child cannot go on with its parent's tasks"
        );
        &self.0
    }

    /// Calls `change` under the lock, and then wakes whoever needs to know.
    #[inline]
    pub(crate) fn with<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.own().state.lock();
        let result = change(&mut state);
        unlock(state);
        result
    }

    /// The set as of its last step.
    pub fn stats(&self) -> Stats {
        self.with(|state| state.stats())
    }

    /// Takes a step, and gives the set as it is then.
    pub fn step(&self) -> Stats {
        self.with(|state| {
            state.step();
            state.stats()
        })
    }

    /// If the set wants another worker, has `start` make one for a slot, with no lock held. It says
    /// whether it has tried.
    pub fn add_worker(&self, start: &mut dyn FnMut(usize) -> Result<NewWorker, Failure>) -> bool {
        let Some(slot) = self.with(|state| state.wants_worker().then(|| state.slots.reserve()))
        else {
            return false;
        };
        let started = start(slot).inspect(|new| self.read_output_of(new));
        self.with(|state| state.add_worker(slot, started));
        true
    }

    /// Has the pipes of a `new` worker read, and a step taken when an ending need wait no longer.
    pub(crate) fn read_output_of(&self, new: &NewWorker) {
        let errors = new.preload.as_ref().map(|it| &it.errors);
        for output in errors.into_iter().chain([&new.output]) {
            output.start(|| {
                let set = Arc::downgrade(&self.0);
                Arc::new(move || _ = with_upgraded(&set, |set| Self(set).with(State::step)))
            });
        }
    }

    /// A link for a fork, which no child inherits until it is told to.
    ///
    /// Each mapping makes every later fork slower, so in a large set several links share one.
    pub fn new_link(&self) -> io::Result<Link> {
        let count = (self.stats().workers / 8).clamp(1, MOST_LINKS_TOGETHER);
        let mut spare = self.0.spare_links.lock();
        if spare.is_empty() {
            let mapping = Arc::new(Mapping::anonymous(count * Link::LEN)?);
            // SAFETY: only the set and a link's own worker hold it. That worker never drops it, and
            // an inherited set is neither used nor dropped.
            unsafe { mapping.set_inherited(0..mapping.len(), false) };
            spare.extend((0..count).map(|number| Link::new(Arc::clone(&mapping), number)));
        }
        Ok(spare.pop().expect("it has been filled"))
    }

    /// Blocks until a pool's first workers are ready.
    ///
    /// # Errors
    ///
    /// One of them could not start.
    pub fn wait_until_ready(&self) -> Result<(), Failure> {
        let mut result = None;
        self.wait(NEVER, |state| {
            result = state.start_up();
            result.is_some()
        });
        multi_log::flush();
        let result = result.expect("there was no deadline");
        result.map_err(|ending| ending.into_failure(self.options()).1)
    }

    /// Refuses new clients, and blocks until the others have ended and the workers have left, or
    /// until `deadline`. If they have, the logger also gets what they have logged.
    pub fn close(&self, deadline: Moment) {
        self.with(|state| state.is_closed = true);
        if self.wait(deadline, |state| state.is_over()) {
            multi_log::flush();
            // No more steps will be taken.
            self.with(|state| state.jobs.backlog.give_up(&mut state.jobs.wakers));
            self.wake_futures();
            multi_log::flush();
        }
    }

    /// Has the workers that are idle leave, and blocks until they have, or until `deadline`.
    pub fn dismiss_idle(&self, deadline: Moment) {
        self.with(|state| {
            state.step();
            for slot in state.slots.idle().to_vec() {
                let worker = state.slots.get_mut(slot).expect("it is idle");
                worker.obey(Order::Dismiss, None, clock::now());
                state.slots.note_change(slot);
            }
        });
        self.wait(deadline, |state| state.slots.count(Activity::Ending) == 0);
    }

    /// Refuses new clients, and cancels the others because of `why`. It gives their numbers.
    pub fn cancel_all(&self, why: &'static str) -> Vec<u64> {
        self.with(|state| {
            let clients = Vec::from_iter(state.jobs.live_clients());
            clients
                .iter()
                .for_each(|&client| state.jobs.stop(client, why));
            state.is_closed = true;
            state.slots.visit_all();
            state.step();
            clients
        })
    }

    fn wait(&self, deadline: Moment, mut ready: impl FnMut(&State) -> bool) -> bool {
        Waiter::new(Word::Shared(SET_WORD))
            .wait(self, deadline, &mut |_| self.with(|state| ready(state)))
    }

    /// Wakes the futures that have their replies. This runs users' code.
    pub fn wake_futures(&self) {
        for waker in self.with(|state| mem::take(&mut state.jobs.wakers)) {
            contain(|| waker.wake());
        }
    }

    /// Takes the step of a supervisor, after which it will `sleep` no longer than the set allows.
    /// It only ticks while the caller of a set of forks `is_present`, and keeps the time itself.
    ///
    /// False once a set that has been closed has no job and no process left.
    pub fn supervise(&self, sleep: &mut Sleep, is_present: bool) -> bool {
        self.with(|state| {
            state.handles_were_ready(&sleep.ready);
            if sleep.ready.contains(&SOCKET) {
                state.descriptors.drain();
            }
            // Before the step, so that whatever the step misses wakes the supervisor again.
            let mut was_called = self.0.memory.set_supervisor_asleep();
            if state.has_own_queues() {
                was_called |= state.listen_to_confined(&sleep.ready);
            }
            let has_read = state.step();
            state.jobs.deliver();
            sleep.wakers.append(&mut state.jobs.wakers);
            if state.is_over() {
                (state.descriptors, state.supervisor_due) = Default::default();
                return false;
            }
            let now = clock::now();
            let mut due = state.due;
            if state.mode.is_pool() {
                // It goes on ticking while calls come, so that each need not wake it.
                let ended = state.jobs.succeeded + state.jobs.failed;
                if mem::replace(&mut state.tick.jobs_ended, ended) != ended {
                    due = due.min(now + state.tick_length(now));
                }
                if was_called && state.jobs.open() > 0 {
                    due = due.min(now + CALL_INTERVAL);
                }
                due = due.min(state.retry_at().unwrap_or(NEVER));
                state.supervisor_due = due;
                sleep.fds = state.slots.handles(0);
                if state.has_own_queues() {
                    sleep.fds.extend(state.confined_sockets());
                }
                if let Some((socket, _)) = &state.descriptors.sockets {
                    sleep.fds.push((SOCKET, socket.as_fd().as_raw_fd()));
                }
            } else if is_present {
                due = now + state.tick_length(now).max(TICK);
            } else if has_read {
                // A fork cannot wake the supervisor, and a long message flows only as it is read.
                due = now;
            } else {
                due = due.min(now + state.tick_length(now).max(TICK));
            }
            sleep.until = sleep.until.min(due);
            true
        })
    }

    /// Drops the set here and now. No client may be left, but one's cancellation may be under way.
    pub fn release(self) {
        if !self.is_inherited() {
            let shared = Arc::clone(&self.0);
            drop(self);
            drop_last(shared);
            multi_log::flush();
        }
    }

    /// A wake word for a thread that is about to wait. Only so many lie in shared memory.
    pub(crate) fn take_word(&self) -> Word {
        let (unused, returned) = &mut *self.own().free_words.lock();
        if returned.is_empty() && *unused < WAKE_WORDS {
            returned.push(*unused);
            *unused += 1;
        }
        returned.pop().map_or_else(Word::private, Word::Shared)
    }

    pub(crate) fn return_word(&self, word: &Word) {
        if let Word::Shared(number) = word {
            self.0.free_words.lock().1.push(*number);
        }
    }
}

fn unlock(mut state: LockGuard<'_, State>) {
    state.notify();
    let lifecycle = mem::take(&mut state.lifecycle);
    let needs_supervisor = state.supervisor_due > 0
        && (state.due < state.supervisor_due
            || !state.jobs.wakers.is_empty()
            || state.wants_worker()
            || state.is_over());
    let sockets = state.descriptors.sockets.as_ref();
    let socket = sockets
        .filter(|_| needs_supervisor)
        .map(|it| Arc::clone(&it.1));
    if needs_supervisor {
        state.supervisor_due = 0;
    }
    drop(state);
    socket.inspect(|socket| socket.wake());
    lifecycle.emit();
}

impl Drop for WorkerSet {
    fn drop(&mut self) {
        if self.is_inherited() {
            mem::forget(Arc::clone(&self.0));
        }
    }
}
