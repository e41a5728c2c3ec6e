//! A pool's own thread. It starts workers, keeps the deadlines, and wakes futures.
//!
//! It sleeps in one `poll` on the pool's socket and the workers' handles, and has a timeout only
//! while something is due.

use super::launcher::Launcher;
use crate::clock::{self, Moment, NEVER};
use crate::link::QUIET;
use crate::set::{State, WorkerSet};
use crate::sys;
use multi_runtime::{LocalEvent, contain, spawn_bare_daemon};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{io, mem};

/// The pool's handle on the thread.
#[derive(Clone, Default)]
pub(super) struct Supervisor(Arc<(AtomicBool, LocalEvent)>);

thread_local! {
    static IS_SUPERVISOR: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

impl Supervisor {
    /// The thread runs until the set is closed and empty.
    pub fn start(set: WorkerSet, launcher: Arc<Launcher>) -> io::Result<Self> {
        let handle = Self::default();
        let Self(ended) = handle.clone();
        spawn_bare_daemon(c"multi-pool", move || {
            IS_SUPERVISOR.set(true);
            run(set, launcher);
            ended.0.store(true, Release);
            ended.1.notify();
        })?;
        Ok(handle)
    }

    /// Blocks until the thread has let go of all that it holds. It may be inside a waker that
    /// waits for the caller, so this gives up after a while.
    pub fn join(&self) {
        let (ended, event) = &*self.0;
        if !IS_SUPERVISOR.get() {
            event.wait_until(Some(Instant::now() + Duration::from_secs(1)), || {
                ended.load(Acquire)
            });
        }
    }
}

pub(super) fn wake_all(wakers: Vec<Waker>) {
    wakers
        .into_iter()
        .for_each(|waker| contain(|| waker.wake()));
}

enum Next {
    Launch(usize),
    /// Poll the handles of these pids, and then the socket.
    Sleep(Vec<i32>, Vec<RawFd>, Moment),
    End,
}

/// What the supervisor saw in its last round.
#[derive(Default)]
struct Seen {
    news: u32,
    ended: (u64, u64),
}

fn run(set: WorkerSet, launcher: Arc<Launcher>) {
    let (board, mut seen) = (set.board(), Seen::default());
    let (mut pids, mut ready) = (Vec::new(), Vec::new());
    loop {
        let (next, wakers) = set.with(|state| {
            state.suspect(&pids, &ready);
            if ready.last() == Some(&true) {
                state.descriptors.drain();
            }
            // Before the step, so that whatever the step misses wakes this thread again.
            board.set_supervisor_asleep();
            let was_called = mem::replace(&mut seen.news, board.news()) != seen.news;
            state.step();
            state.post();
            (
                plan(state, was_called, &mut seen),
                mem::take(&mut state.wakers),
            )
        });
        // Before any waker runs, since one may drop the pool, which waits for the slot to be filled.
        if let Next::Launch(slot) = next {
            launcher.fill(&set, slot);
        }
        wake_all(wakers);
        ready.clear();
        match next {
            Next::Launch(_) => {}
            Next::Sleep(watched, fds, due) => {
                let timeout =
                    (due != NEVER).then(|| Duration::from_nanos(due.saturating_sub(clock::now())));
                // SAFETY: no lock is held, and the set is only changed under its lock.
                (pids, ready) = (watched, unsafe { sys::poll_idly(&fds, timeout) });
            }
            Next::End => return,
        }
    }
}

fn plan(state: &mut State, was_called: bool, seen: &mut Seen) -> Next {
    state.supervisor_due = 0;
    if let Some(slot) = state.vacancy() {
        return Next::Launch(slot);
    }
    if state.is_over() {
        state.descriptors = Default::default();
        return Next::End;
    }
    let (now, mut due) = (clock::now(), state.due);
    // It stays on its beat while calls come, so that each need not wake it.
    if mem::replace(&mut seen.ended, state.ended()) != seen.ended {
        due = due.min(now + state.beat());
    }
    if was_called && state.open() > 0 {
        due = due.min(now + QUIET);
    }
    state.supervisor_due = due;
    let (pids, mut fds) = state.handles(0);
    fds.extend(
        state
            .descriptors
            .socket
            .iter()
            .map(|(ours, _)| ours.as_fd().as_raw_fd()),
    );
    Next::Sleep(pids, fds, due)
}
