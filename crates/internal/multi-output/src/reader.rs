//! The one thread that empties every pipe, and writes what comes out.
//!
//! It never waits for a stream's reader. A pipe whose lines cannot be written is not read, which
//! holds back only the tasks that print to it. A round visits only the *active* pipes: those that
//! have bytes, in the kernel or here, and those that another thread has asked it to.

use crate::pipe::{CAPACITY, Callback, Pipe};
use crate::pipes::Shared;
use crate::relay;
use crate::stream::Stream;
use crate::writer::Writer;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_runtime::idle;
use nix::errno::Errno;
use std::mem;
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

pub(crate) struct Reader {
    shared: &'static Shared,
    writers: [Writer; 2],
    buffer: Vec<u8>,
    active: Vec<Arc<Pipe>>,
    /// The descriptors that the last sleep has found ready.
    ready: Vec<RawFd>,
    /// Those to call at the end of this round.
    callbacks: Vec<Callback>,
}

impl Reader {
    pub fn run(shared: &'static Shared) {
        let mut reader = Self {
            shared,
            writers: Stream::BOTH.map(Writer::new),
            buffer: vec![0; CAPACITY],
            active: Vec::new(),
            ready: Vec::new(),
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
        let is_exiting = self.find_active();
        let (now, mut active) = (clock::now(), mem::take(&mut self.active));
        let written_before = Vec::from_iter(active.iter().map(|it| it.written()));
        let bytes_read = active.iter().map(|pipe| self.read(pipe, now)).sum();
        if bytes_read > 0 {
            self.shared.next_check.store(0, Relaxed);
        }
        Stream::BOTH.into_iter().for_each(|it| self.write(it));
        for (pipe, before) in active.iter().zip(written_before) {
            if before < pipe.written() && before < pipe.state.lock().lines.awaited {
                self.note_callback(pipe);
            }
            self.release_if_due(pipe, is_exiting);
        }
        if is_exiting {
            self.shared.is_exiting.store(false, Release);
            self.shared.changed.notify();
        }
        let mut due = NEVER;
        active.retain(|pipe| {
            self.plan(pipe, now)
                .inspect(|&at| due = due.min(at))
                .is_some()
        });
        self.active = active;

        let calling = self.shared.calling.lock();
        self.callbacks.drain(..).for_each(|callback| callback());
        drop(calling);
        self.sleep(due, bytes_read);
    }

    /// Adds to the active pipes, and says whether the program is exiting.
    fn find_active(&mut self) -> bool {
        let mut open = self.shared.open.lock();
        let mut found = mem::take(&mut open.to_look_at);
        let mut ready = mem::take(&mut self.ready);
        if let Some(means) = &open.means {
            let socket = means.readers_socket.as_fd().as_raw_fd();
            if ready.extract_if(.., |it| *it == socket).count() > 0 {
                let _ = means.readers_socket.receive(&mut self.buffer);
            }
            let ready = means.watchlist.ready(ready);
            found.extend(ready.iter().filter_map(|fd| open.pipes.get(fd).cloned()));
        }
        // After the socket, whose bytes may have been sent for this.
        let is_exiting = self.shared.is_exiting.load(Acquire);
        if is_exiting {
            found.extend(open.pipes.values().cloned());
        }
        drop(open);
        for pipe in found {
            let mut state = pipe.state.lock();
            if is_exiting {
                state.set_worker_left();
            }
            state.needs_look = true;
            if !mem::replace(&mut state.is_active, true) {
                self.active.push(Arc::clone(&pipe));
            }
        }
        is_exiting
    }

    /// Takes in what the pipe has, and gives its whole lines to their stream's writer. It says how
    /// many bytes have come.
    fn read(&mut self, pipe: &Arc<Pipe>, now: Moment) -> usize {
        let (mut state, mut bytes) = (pipe.state.lock(), 0);
        let is_due = state.needs_look
            || !state.is_watched
            || state.lines.due().is_some_and(|due| due <= now);
        while is_due && bytes < 2 * CAPACITY && state.wants_bytes() {
            state.needs_look = false;
            match state.read(&mut self.buffer) {
                0 => {
                    state.lines.note_empty(now);
                    break;
                }
                len => bytes += len,
            }
        }
        if state.is_at_end || state.is_left_to_others() {
            state.lines.cut();
        }
        if let Some(stream) = pipe.stream.filter(|_| pipe.has_next_batch(&state)) {
            self.writers[stream as usize].add(pipe, state.lines.take());
        }
        bytes
    }

    fn write(&mut self, stream: Stream) {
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
            let all = Vec::from_iter(self.shared.open.lock().pipes.values().cloned());
            let own = all.iter().filter(|it| it.stream == Some(stream));
            own.for_each(|pipe| self.close(pipe));
        }
        if was_found_broken {
            shared.is_broken.store(false, Release);
            self.shared.changed.notify();
        }
        let is_blocked = !self.writers[stream as usize].is_empty();
        shared.is_blocked.store(is_blocked, Relaxed);
    }

    /// Closes the pipe or hands it on, if its time has come.
    fn release_if_due(&mut self, pipe: &Arc<Pipe>, is_exiting: bool) {
        let mut state = pipe.state.lock();
        let is_written = pipe.written() >= state.lines.end();
        let is_due = is_exiting || (is_written && state.is_left_to_others());
        // A confined worker leaves no process behind, but it may have given its end away.
        if (is_written && state.is_at_end) || (is_due && pipe.is_confined) {
            drop(state);
            return self.close(pipe);
        }
        let Some(copy) = state
            .fd
            .as_ref()
            .filter(|_| is_due)
            .map(|it| it.try_clone())
        else {
            return;
        };
        state.lines.cut();
        let first = [self.take_back(pipe), state.lines.take()].concat();
        // A step must not wait for the shell.
        drop(state);
        if copy
            .and_then(|fd| relay::start(&first, &fd, pipe.stream))
            .is_ok()
        {
            return self.close(pipe);
        }
        // Without a relay, the pipe at least works for as long as the program runs.
        pipe.state.lock().worker_left_at = None;
        if let Some(stream) = pipe.stream.filter(|_| !first.is_empty()) {
            self.writers[stream as usize].add(pipe, first);
        }
        pipe.set_released();
        self.shared.changed.notify();
        self.note_callback(pipe);
    }

    fn take_back(&mut self, pipe: &Arc<Pipe>) -> Vec<u8> {
        let writer = pipe.stream.map(|it| &mut self.writers[it as usize]);
        writer.map_or_else(Vec::new, |it| it.take_back(pipe))
    }

    fn close(&mut self, pipe: &Arc<Pipe>) {
        self.take_back(pipe);
        if self.shared.close(pipe) {
            self.note_callback(pipe);
        }
    }

    fn note_callback(&mut self, pipe: &Pipe) {
        let is_new = |new: &&Callback| !self.callbacks.iter().any(|it| Arc::ptr_eq(it, new));
        let callback = pipe.callback.get().filter(is_new).cloned();
        self.callbacks.extend(callback);
    }

    /// Has the pipe watched if it wants bytes. If it stays active, this says when it next needs a round.
    fn plan(&self, pipe: &Pipe, now: Moment) -> Option<Moment> {
        let mut state = pipe.state.lock();
        let wants_bytes = state.wants_bytes();
        if wants_bytes != state.is_watched {
            drop(state);
            self.shared.set_watched(pipe, wants_bytes);
            state = pipe.state.lock();
        }
        let due = if state.fd.is_none() {
            None
        } else if pipe.has_next_batch(&state) || (wants_bytes && state.needs_look) {
            Some(0)
        } else if !state.is_watched {
            Some(now + LONGEST_WAIT)
        } else {
            let is_written = pipe.written() >= state.lines.end();
            state.lines.due().or((!is_written).then_some(NEVER))
        };
        state.is_active = due.is_some();
        due
    }

    fn sleep(&mut self, mut due: Moment, bytes_read: usize) {
        let open = self.shared.open.lock();
        let Some(means) = &open.means else { return };
        let socket = means.readers_socket.as_fd().as_raw_fd();
        let readable = [means.watchlist.to_poll(), vec![socket]].concat();
        drop(open);

        let blocked = self.writers.iter().filter(|it| !it.is_empty());
        let writable = Vec::from_iter(blocked.map(|it| it.stream.fd().as_raw_fd()));
        let now = clock::now();
        if !writable.is_empty() {
            due = due.min(now + LONGEST_WAIT);
        }
        let timeout = (due != NEVER).then(|| Duration::from_nanos(due.saturating_sub(now)));
        // SAFETY: no lock is held, and each pipe is whole. Only this thread closes the descriptors.
        unsafe {
            if (1..FEW_BYTES).contains(&bytes_read) && due > now {
                multi_os::any_ready_idly([Some(socket), None], Some(GATHER));
            }
            self.ready = multi_os::poll_both_idly(&readable, &writable, timeout);
        }
    }
}
