//! The parent's end of one pipe.

use crate::lines::Lines;
use crate::stream::Stream;
use crate::tail::Tail;
use multi_os::Allowance;
use multi_runtime::Lock;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::read;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

/// What a pipe holds unless its writer has asked for more.
pub(crate) const CAPACITY: usize = 64 << 10;

/// Tells a worker's set that a [`Barrier`](crate::Barrier) may have been passed.
pub(crate) type Callback = Arc<dyn Fn() + Send + Sync>;

pub(crate) struct Pipe {
    /// Where its bytes go. Without one they are captured.
    pub stream: Option<Stream>,
    /// Whether its worker is. What it writes is then escaped for a terminal, and never handed on.
    pub is_confined: bool,
    /// That of the worker's end.
    pub inode: u64,
    pub state: Lock<State>,
    pub callback: OnceLock<Callback>,
    /// How many of its bytes have reached the stream.
    written: AtomicU64,
    /// Why the others never will, unless that is because nobody would read them.
    pub error: OnceLock<Errno>,
    /// Whether it has been closed or handed on, or has been tried to be.
    is_released: AtomicBool,
}

pub(crate) struct State {
    /// Only the thread that reads the pipes closes it.
    pub fd: Option<OwnedFd>,
    pub allowance: Option<Allowance>,
    pub lines: Lines,
    pub tail: Option<Tail>,
    /// Whether every writer has closed it, and all has been read.
    pub is_at_end: bool,
    /// Once its worker has gone, the position up to which that had written.
    pub worker_left_at: Option<u64>,
    /// Whether the next round is to read it, whether that has it on its list, and whether bytes wake
    /// the reader.
    pub needs_look: bool,
    pub is_active: bool,
    pub is_watched: bool,
}

impl Pipe {
    pub fn new(
        fd: OwnedFd,
        allowance: Option<Allowance>,
        (sink, is_confined): (Sink, bool),
        inode: u64,
    ) -> Self {
        let (stream, tail) = match sink {
            Sink::Stream(stream) => (Some(stream), None),
            Sink::Tail(bytes) => (None, Some(Tail::new(bytes))),
        };
        Self {
            stream,
            is_confined,
            inode,
            state: Lock::new(State {
                fd: Some(fd),
                allowance,
                lines: Lines::default(),
                tail,
                is_at_end: false,
                worker_left_at: None,
                needs_look: false,
                is_active: false,
                is_watched: true,
            }),
            callback: OnceLock::new(),
            written: AtomicU64::new(0),
            error: OnceLock::new(),
            is_released: AtomicBool::new(false),
        }
    }

    pub fn written(&self) -> u64 {
        self.written.load(Acquire)
    }

    pub fn add_written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Release);
    }

    /// Whether lines are ready, and its earlier ones have been written.
    pub fn has_next_batch(&self, state: &State) -> bool {
        state.lines.ready() > 0 && self.written() >= state.lines.start()
    }

    pub fn is_released(&self) -> bool {
        self.is_released.load(Acquire)
    }

    pub fn set_released(&self) {
        self.is_released.store(true, Release);
    }
}

/// Where the bytes of a new pipe are to go.
#[derive(Clone, Copy)]
pub(crate) enum Sink {
    Stream(Stream),
    /// A buffer that keeps so many of the last.
    Tail(usize),
}

impl State {
    /// Reads once without blocking, and says how many bytes came.
    pub fn read(&mut self, buffer: &mut [u8]) -> usize {
        let Some(fd) = &self.fd else { return 0 };
        match read(fd, buffer) {
            Err(Errno::EAGAIN) => 0,
            Ok(0) | Err(_) => {
                self.is_at_end = true;
                0
            }
            Ok(len) => {
                match &mut self.tail {
                    Some(tail) => tail.push(&buffer[..len]),
                    None => self.lines.push(&buffer[..len]),
                }
                len
            }
        }
    }

    /// How many bytes wait in the pipe.
    pub fn unread(&self) -> usize {
        let mut count: libc::c_int = 0;
        if let Some(fd) = &self.fd {
            // SAFETY: the call writes one `int`.
            unsafe { libc::ioctl(fd.as_raw_fd(), libc::FIONREAD, &mut count) };
        }
        count.try_into().unwrap_or(0)
    }

    /// The position of the next byte that will be written to the pipe. Captured ones do not count.
    pub fn position(&self) -> u64 {
        match self.tail {
            Some(_) => 0,
            None => self.lines.end() + self.unread() as u64,
        }
    }

    pub fn wants_bytes(&self) -> bool {
        self.fd.is_some()
            && !self.is_at_end
            && self.lines.ready() < CAPACITY
            && !self.is_left_to_others()
    }

    /// Whether all of the worker's own bytes have been read, and it has left other writers behind.
    pub fn is_left_to_others(&self) -> bool {
        (self.worker_left_at).is_some_and(|position| self.lines.end() >= position)
            && self.has_writers()
    }

    fn has_writers(&self) -> bool {
        let is_hung_up = |fd: &OwnedFd| {
            let mut fds = [PollFd::new(fd.as_fd(), PollFlags::POLLIN)];
            let _ = poll(&mut fds, PollTimeout::ZERO);
            (fds[0].revents()).is_some_and(|it| it.contains(PollFlags::POLLHUP))
        };
        !self.is_at_end && !self.fd.as_ref().is_none_or(is_hung_up)
    }

    /// Says that the worker has gone.
    pub fn set_worker_left(&mut self) {
        let position = self.position();
        self.worker_left_at.get_or_insert(position);
        self.lines.ended = position;
    }
}
