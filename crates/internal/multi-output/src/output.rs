//! The pipes of one worker.

use crate::barrier::{Barrier, RELEASE};
use crate::pipe::{Callback, Pipe, Sink};
use crate::pipes;
use crate::stream::Stream;
use multi_core::backend::Failure;
use multi_os::host_output;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{Mode, fchmod};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

/// What a new worker is to have as its standard output and error. Without one it keeps the program's.
#[derive(Default)]
pub struct WorkerEnds {
    ends: [Option<OwnedFd>; 2],
    is_shared: bool,
}

impl WorkerEnds {
    pub fn output(&self) -> Option<BorrowedFd<'_>> {
        self.ends[0].as_ref().map(AsFd::as_fd)
    }

    pub fn errors(&self) -> Option<BorrowedFd<'_>> {
        self.ends[usize::from(!self.is_shared)]
            .as_ref()
            .map(AsFd::as_fd)
    }

    /// Keeps a worker from opening its pipes again through /proc. It could take back bytes that an
    /// outcome waits for.
    pub fn forbid_reading(&self) -> std::io::Result<()> {
        let forbid = |end| fchmod(end, Mode::S_IWUSR);
        Ok(self.ends.iter().flatten().try_for_each(forbid)?)
    }
}

/// The parent's side. Dropping it says that the worker has gone. The default has no pipe.
///
/// If no worker comes of it, drop the [`WorkerEnds`] first.
#[derive(Default)]
pub struct Output {
    pipes: [Option<Arc<Pipe>>; 2],
    /// The positions at the last barrier, and the job that may have been running then.
    last: ([u64; 2], Option<u64>),
}

impl Output {
    /// The pipes for a new worker. With `capture` there is one, of which so many bytes are kept.
    ///
    /// Otherwise each of the program's streams gets one if it needs it, and if the program has
    /// descriptors and a thread to spare. A worker that `is_confined` gets no stream but through a pipe.
    pub fn open(capture: Option<usize>, is_confined: bool) -> Result<(Self, WorkerEnds), Failure> {
        let files = match is_confined {
            true => Stream::BOTH.map(|it| host_output::file_of(it.fd())),
            false => Stream::to_pipe(),
        };
        let is_shared = capture.is_some() || files[0] == files[1];
        // In this order, the worker's ends are dropped first.
        let (mut output, mut ends) = (Self::default(), [None, None]);
        for at in 0..if is_shared { 1 } else { 2 } {
            let sink = capture.map_or(Sink::Stream(Stream::BOTH[at]), Sink::Tail);
            let opened = if capture.is_some() || is_confined {
                let advice = "the OS refused a pipe or a thread for a worker's output; run fewer \
                    processes at a time, or raise the limit on descriptors or threads";
                let opened = pipes::open(sink, is_confined, None);
                Some(opened.map_err(|error| Failure::refused(advice, &error))?)
            } else {
                files[at].and_then(|_| pipes::open(sink, false, None).ok())
            };
            (output.pipes[at], ends[at]) = opened.unzip();
        }
        Ok((output, WorkerEnds { ends, is_shared }))
    }

    /// Has the pipes read from now on. `callback` is called, on the thread that does so, when a
    /// barrier may have been passed.
    pub fn start(&self, callback: impl FnOnce() -> Callback) {
        if self.has_pipes() {
            let callback = callback();
            for pipe in self.pipes.iter().flatten() {
                pipe.callback.get_or_init(|| Arc::clone(&callback));
            }
            pipes::announce_new();
        }
    }

    /// New pipes to the same streams, which have been started, and the worker's ends of them. `None`
    /// if these are captured or closed, or the OS refuses.
    pub fn renew(&self) -> Option<(Self, Vec<OwnedFd>)> {
        let (mut new, mut ends) = (Self::default(), Vec::new());
        for (place, old) in new.pipes.iter_mut().zip(&self.pipes) {
            let Some(old) = old else { continue };
            let callback = old.callback.get()?;
            let allowance = old.state.lock().allowance.as_ref()?.for_successor();
            let (pipe, end) =
                pipes::open(Sink::Stream(old.stream?), false, Some(allowance)).ok()?;
            pipe.callback.get_or_init(|| Arc::clone(callback));
            *place = Some(pipe);
            ends.push(end);
        }
        pipes::announce_new();
        Some((new, ends))
    }

    /// By these the worker knows its ends.
    pub fn inodes(&self) -> impl Iterator<Item = u64> {
        self.pipes.iter().flatten().map(|it| it.inode)
    }

    #[inline]
    fn has_pipes(&self) -> bool {
        self.pipes.iter().any(Option::is_some)
    }

    #[inline]
    pub fn is_captured(&self) -> bool {
        self.pipes[0].as_ref().is_some_and(|it| it.stream.is_none())
    }

    /// Whether a pipe has been closed because its stream has failed, as on a full disk.
    #[inline]
    pub fn has_failed(&self) -> bool {
        (self.pipes.iter().flatten()).any(|pipe| pipe.error.get().is_some())
    }

    /// If it is captured, the end of what has been written since the last call.
    pub fn take_captured(&self) -> Option<String> {
        let pipe = self.pipes[0].as_ref().filter(|_| self.is_captured())?;
        let (mut state, mut buffer) = (pipe.state.lock(), [0; 8 << 10]);
        // To read until the pipe is empty might never end.
        let mut left = state.unread();
        while left > 0 {
            left = match state.read(&mut buffer) {
                0 => 0,
                len => left.saturating_sub(len),
            };
        }
        let text = state.tail.as_mut()?.take();
        Some(match pipe.is_confined {
            true => multi_runtime::escape_lines(text.as_bytes()),
            false => text,
        })
    }

    /// A barrier behind all that the worker has printed so far. If there is nothing new, that costs
    /// one system call.
    ///
    /// The worker may have gone on to another job, whose unfinished line must not be cut. So
    /// `running` is asked for that job, after the pipes have been measured. Unless it
    /// `keeps_order`, what only earlier jobs have printed is left out.
    pub fn barrier(&mut self, keeps_order: bool, running: impl FnOnce() -> Option<u64>) -> Barrier {
        if !self.has_pipes() || self.is_captured() {
            return Barrier::default();
        }
        let mut states = (self.pipes.each_ref()).map(|it| it.as_ref().map(|it| it.state.lock()));
        let fds = (states.each_ref()).map(|it| Some(it.as_ref()?.fd.as_ref()?.as_fd()));
        let has_bytes = is_any_ready(fds);
        let positions = states.each_ref().map(|state| match state {
            Some(state) if has_bytes => state.position(),
            Some(state) => state.lines.end(),
            None => 0,
        });
        let running = running();
        let (before, ran_before) = std::mem::replace(&mut self.last, (positions, running));

        let (mut barrier, mut unwritten) = (Barrier::default(), [None; 2]);
        for (at, pipe) in self.pipes.iter().enumerate() {
            let (Some(pipe), Some(state)) = (pipe, &mut states[at]) else {
                continue;
            };
            if pipe.written() >= positions[at] {
                continue;
            }
            match running {
                None => state.lines.ended = positions[at],
                Some(_) if running != ran_before => state.lines.ended = before[at],
                Some(_) => {}
            }
            (state.lines.awaited, unwritten[at]) = (positions[at], Some(pipe));
            if keeps_order || positions[at] > before[at] || ran_before.is_some() {
                barrier.positions[at] = Some((Arc::clone(pipe), positions[at]));
            }
        }
        barrier.may_be_anothers = running.is_some() || positions == before;
        drop(states);
        pipes::look_at(unwritten.into_iter().flatten());
        barrier
    }

    /// Says that the worker has answered `job`, which the last barrier may have taken to be running.
    #[inline]
    pub fn note_answered(&mut self, job: u64) {
        if self.last.1.take_if(|running| *running <= job).is_none() {
            return;
        }
        for (pipe, position) in self.pipes.iter().zip(self.last.0) {
            if let Some(pipe) = pipe.as_ref().filter(|it| it.written() < position) {
                pipe.state.lock().lines.ended = position;
                pipes::look_at([pipe]);
            }
        }
    }

    /// Says that the worker has gone. The barrier is passed once its pipes have been emptied, and
    /// closed or handed on.
    pub fn close(&mut self) -> Barrier {
        let pipes = (self.pipes.each_mut()).map(|it| it.take().filter(|it| !it.is_released()));
        for pipe in pipes.iter().flatten() {
            pipe.state.lock().set_worker_left();
        }
        pipes::look_at(pipes.iter().flatten());
        Barrier {
            positions: pipes.map(|pipe| Some((pipe?, RELEASE))),
            may_be_anothers: false,
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        // One that was never started is that of a worker which the OS has refused. No set waits for
        // it, and no set's lock is held.
        let pipes = self.close().positions.into_iter().flatten();
        let unstarted = pipes.filter(|(pipe, _)| pipe.callback.get().is_none());
        unstarted.for_each(|(pipe, _)| pipes::wait_for_reader(|| pipe.is_released()));
    }
}

#[inline]
fn is_any_ready(fds: [Option<BorrowedFd<'_>>; 2]) -> bool {
    let Some(first) = fds[0].or(fds[1]) else {
        return false;
    };
    let mut entries = [first, fds[1].unwrap_or(first)].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    let count = fds.iter().flatten().count();
    poll(&mut entries[..count], PollTimeout::ZERO) != Ok(0)
}
