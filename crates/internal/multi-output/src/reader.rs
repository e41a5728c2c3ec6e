//! The one thread that empties every pipe, and writes what comes out.
//!
//! It never waits for a stream's reader. A pipe whose lines cannot be written is not read, which
//! holds back only the tasks that print to it.

use crate::pipe::{CAPACITY, Callback, Pipe, State};
use crate::pipes::Shared;
use crate::relay;
use crate::stream::Stream;
use crate::writer::Writer;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_runtime::idle;
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

/// After a round that has read less than this, lines gather for `GATHER`. A task would otherwise pay
/// for a wake-up with each.
const FEW_BYTES: usize = CAPACITY / 4;
const GATHER: Duration = Duration::from_micros(200);
/// The longest wait for room in a stream, which the program may point elsewhere meanwhile.
const LONGEST_WAIT: u64 = 100 * MILLISECOND;

type Pipes = Vec<(RawFd, Arc<Pipe>)>;

pub(crate) struct Reader {
    shared: &'static Shared,
    writers: [Writer; 2],
    buffer: Vec<u8>,
    /// The descriptors that the last sleep has found ready, sorted.
    ready: Vec<RawFd>,
    /// How many bytes this round has read.
    bytes_read: usize,
    /// Those to call at the end of this round.
    callbacks: Vec<Callback>,
}

impl Reader {
    pub fn run(shared: &'static Shared) {
        let mut reader = Self {
            shared,
            writers: Stream::BOTH.map(Writer::new),
            buffer: vec![0; CAPACITY],
            ready: Vec::new(),
            bytes_read: 0,
            callbacks: Vec::new(),
        };
        loop {
            let has_pipes = || shared.has_pipes.load(Acquire);
            if !has_pipes() {
                // SAFETY: no lock is held, and this only reads an atomic and sleeps.
                unsafe { idle(|| shared.changed.sleep_until(None, has_pipes)) };
            }
            reader.round();
        }
    }

    fn round(&mut self) {
        let open = self.shared.open.lock();
        let Some((_, socket)) = &open.sockets else {
            return;
        };
        let socket_fd = socket.as_fd().as_raw_fd();
        if self.ready.binary_search(&socket_fd).is_ok() {
            let _ = socket.receive(&mut self.buffer);
        }
        let mut pipes = Pipes::from_iter(open.pipes.iter().map(|(&fd, it)| (fd, Arc::clone(it))));
        drop(open);

        let (now, is_exiting) = (clock::now(), self.shared.is_exiting.load(Acquire));
        let written_before = Vec::from_iter(pipes.iter().map(|(_, it)| it.written()));
        self.bytes_read = 0;
        for (fd, pipe) in &pipes {
            let state = &mut *pipe.state.lock();
            if is_exiting {
                state.set_worker_left();
            }
            self.read(*fd, pipe, state, now);
        }
        if self.bytes_read > 0 {
            self.shared.next_check.store(0, Relaxed);
        }
        for stream in Stream::BOTH {
            self.write(stream, &pipes);
        }
        let mut written_before = written_before.into_iter();
        pipes.retain(|(_, pipe)| {
            let before = written_before.next().expect("there is one for each");
            self.finish(pipe, before, is_exiting)
        });
        if is_exiting {
            self.shared.is_exiting.store(false, Release);
            self.shared.changed.notify();
        }
        self.call_back();
        self.ready.clear();
        if !pipes.is_empty() {
            self.sleep(pipes, socket_fd);
        }
    }

    /// Takes in what the pipe has, and gives its whole lines to their stream's writer.
    fn read(&mut self, fd: RawFd, pipe: &Arc<Pipe>, state: &mut State, now: Moment) {
        let is_due = (wants_bytes(state) && std::mem::take(&mut state.needs_look))
            || self.ready.binary_search(&fd).is_ok()
            || state.lines.due().is_some_and(|due| due <= now);
        let mut left = if is_due { 2 * CAPACITY } else { 0 };
        while left > 0 && wants_bytes(state) {
            match state.read(&mut self.buffer) {
                0 => {
                    state.lines.note_empty(now);
                    break;
                }
                len => (left, self.bytes_read) = (left.saturating_sub(len), self.bytes_read + len),
            }
        }
        if state.is_at_end || is_left_to_others(state) {
            state.lines.cut();
        }
        if let Some(stream) = pipe.stream.filter(|_| has_next_batch(pipe, state)) {
            self.writers[stream as usize].add(pipe, state.lines.take());
        }
    }

    fn write(&mut self, stream: Stream, pipes: &Pipes) {
        let shared = &self.shared.streams[stream as usize];
        let was_found_broken = shared.is_broken.load(Acquire);
        let mut is_broken = was_found_broken;
        // SAFETY: no lock is held, and each pipe is whole between two calls.
        while !is_broken && let Err(failed) = unsafe { self.writers[stream as usize].flush() } {
            match failed {
                (_, Errno::EPIPE | Errno::ECONNRESET) => is_broken = true,
                (pipe, error) => {
                    pipe.error.get_or_init(|| error);
                    self.close(&pipe);
                }
            }
        }
        if is_broken {
            let own = pipes.iter().filter(|(_, it)| it.stream == Some(stream));
            own.for_each(|(_, pipe)| self.close(pipe));
        }
        if was_found_broken {
            shared.is_broken.store(false, Release);
            self.shared.changed.notify();
        }
        let is_blocked = !self.writers[stream as usize].is_empty();
        shared.is_blocked.store(is_blocked, Relaxed);
    }

    /// Closes the pipe or hands it on, if its time has come, and says whether it is still open.
    fn finish(&mut self, pipe: &Arc<Pipe>, written_before: u64, is_exiting: bool) -> bool {
        let mut state = pipe.state.lock();
        if written_before < pipe.written() && written_before < state.lines.awaited {
            self.note_callback(pipe);
        }
        let is_written = pipe.written() >= state.lines.end();
        if state.fd.is_none() {
            return false;
        }
        if is_written && state.is_at_end {
            drop(state);
            self.close(pipe);
            return false;
        }
        if !(is_exiting || is_written && is_left_to_others(&state)) {
            return true;
        }
        state.lines.cut();
        let mut first = self.take_back(pipe);
        first.append(&mut state.lines.take());
        let copy = state.fd.as_ref().map(|fd| fd.try_clone());
        // A step must not wait for the shell.
        drop(state);
        if copy.is_some_and(|fd| {
            fd.and_then(|fd| relay::start(&first, &fd, pipe.stream))
                .is_ok()
        }) {
            self.close(pipe);
            return false;
        }
        // Without a relay, the pipe at least works for as long as the program runs.
        pipe.state.lock().worker_left_at = None;
        if let Some(stream) = pipe.stream.filter(|_| !first.is_empty()) {
            self.writers[stream as usize].add(pipe, first);
        }
        pipe.set_released();
        self.note_callback(pipe);
        true
    }

    fn take_back(&mut self, pipe: &Arc<Pipe>) -> Vec<u8> {
        let writer = pipe.stream.map(|it| &mut self.writers[it as usize]);
        writer.map_or_else(Vec::new, |it| it.take_back(pipe))
    }

    fn close(&mut self, pipe: &Arc<Pipe>) {
        self.take_back(pipe);
        let (mut open, mut state) = (self.shared.open.lock(), pipe.state.lock());
        // What is lost with it counts as having come, so that a barrier lies behind it.
        let position = state.position();
        state.lines.discard_to(position);
        let Some(fd) = state.fd.take() else { return };
        open.pipes.remove(&fd.as_raw_fd());
        drop((fd, state.allowance.take()));
        if let Some(stream) = pipe.stream {
            (self.shared.streams[stream as usize].pipes).fetch_sub(1, Relaxed);
        }
        if open.pipes.is_empty() {
            open.sockets = None;
            self.shared.has_pipes.store(false, Release);
        }
        pipe.set_released();
        if state.worker_left_at.is_some() || pipe.written() < position {
            self.note_callback(pipe);
        }
    }

    fn note_callback(&mut self, pipe: &Pipe) {
        let is_new = |new: &&Callback| !self.callbacks.iter().any(|it| Arc::ptr_eq(it, new));
        let callback = pipe.callback.get().filter(is_new).cloned();
        self.callbacks.extend(callback);
    }

    fn call_back(&mut self) {
        let _calling = self.shared.calling.lock();
        self.callbacks.drain(..).for_each(|callback| callback());
    }

    fn sleep(&mut self, pipes: Pipes, socket: RawFd) {
        let (mut readable, mut due) = (vec![socket], NEVER);
        for (fd, pipe) in pipes {
            let state = pipe.state.lock();
            if has_next_batch(&pipe, &state) {
                due = 0;
            }
            if wants_bytes(&state) {
                readable.push(fd);
                let look_at = state.needs_look.then_some(0).or(state.lines.due());
                due = due.min(look_at.unwrap_or(NEVER));
            }
        }
        let blocked = self.writers.iter().filter(|it| !it.is_empty());
        let writable = Vec::from_iter(blocked.map(|it| it.stream.fd().as_raw_fd()));
        let now = clock::now();
        if !writable.is_empty() {
            due = due.min(now + LONGEST_WAIT);
        }
        let timeout = (due != NEVER).then(|| Duration::from_nanos(due.saturating_sub(now)));
        let gathers = (1..FEW_BYTES).contains(&self.bytes_read) && due > now;
        // SAFETY: no lock is held, and each pipe is whole.
        unsafe {
            let is_woken = gathers && multi_os::any_ready_idly([Some(socket), None], Some(GATHER));
            let timeout = if is_woken {
                Some(Duration::ZERO)
            } else {
                timeout
            };
            self.ready = multi_os::poll_both_idly(&readable, &writable, timeout);
        }
        self.ready.sort_unstable();
    }
}

/// Whether lines are ready, and the pipe's earlier ones have been written.
fn has_next_batch(pipe: &Pipe, state: &State) -> bool {
    state.lines.ready() > 0 && pipe.written() >= state.lines.start()
}

fn wants_bytes(state: &State) -> bool {
    !state.is_at_end && state.lines.ready() < CAPACITY && !is_left_to_others(state)
}

/// Whether all of the worker's own bytes have been read, and it has left other writers behind.
fn is_left_to_others(state: &State) -> bool {
    (state.worker_left_at).is_some_and(|position| state.lines.end() >= position)
        && state.has_writers()
}
