//! All the pipes of this process, as other threads share them with the one that reads them.

use crate::pipe::{Pipe, Sink};
use crate::reader::Reader;
use crate::stream::Stream;
use multi_os::clock::{self, MILLISECOND};
use multi_os::file::above_stdio;
use multi_os::{Allowance, Socket, Watchlist, socket_pair};
use multi_runtime::{LocalEvent, Lock, LockGuard, PerProcess, spawn_bare_daemon};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::fstat;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

/// How long another thread waits for the reader, which may be stuck in a write to a bad disk.
const PATIENCE: Duration = Duration::from_secs(5);

/// How long an answer about the streams' readers serves, unless a task prints meanwhile.
const ANSWER_LASTS: u64 = MILLISECOND / 5;

static SHARED: PerProcess<Shared> = PerProcess::new();

#[derive(Default)]
pub(crate) struct Shared {
    /// Descriptors are opened and closed only under this lock, so a fork can close its copies.
    pub open: Lock<Open>,
    pub streams: [StreamState; 2],
    /// Until then the streams are taken to have their readers.
    pub next_check: AtomicU64,
    /// Whether there are any pipes. Without, the reader sleeps on `changed` and needs no socket.
    pub has_pipes: AtomicBool,
    /// Set at the program's exit, and cleared once every pipe has been handed on.
    pub is_exiting: AtomicBool,
    /// Notified for those flags, for each stream's `is_broken`, and when a pipe is released.
    pub changed: LocalEvent,
    /// The reader holds it while it calls callbacks.
    pub calling: Lock<()>,
}

#[derive(Default)]
pub(crate) struct Open {
    pub pipes: BTreeMap<RawFd, Arc<Pipe>>,
    /// Those that other threads have asked the reader to look at.
    pub to_look_at: Vec<Arc<Pipe>>,
    /// They are kept only while there are pipes.
    pub means: Option<Means>,
    has_reader: bool,
}

/// What the reader sleeps on.
pub(crate) struct Means {
    pub watchlist: Watchlist,
    pub readers_socket: Socket,
    /// The other end, which wakes it.
    socket: Socket,
}

#[derive(Default)]
pub(crate) struct StreamState {
    /// How many pipes lead to it.
    pub pipes: AtomicUsize,
    /// Whether it had no room at the last try.
    pub is_blocked: AtomicBool,
    /// Set when it is found to have no reader, and cleared once its pipes have been closed.
    pub is_broken: AtomicBool,
}

impl Shared {
    /// For the reader. If the OS refuses to watch the pipe, that stays unwatched.
    pub fn set_watched(&self, pipe: &Pipe, is_watched: bool) {
        let (mut open, mut state) = (self.open.lock(), pipe.state.lock());
        if let Some((means, fd)) = open.means.as_mut().zip(state.fd.as_ref()) {
            means.watchlist.remove(fd.as_fd());
            state.is_watched = is_watched && means.watchlist.add(fd.as_fd()).is_ok();
        }
    }

    /// For the reader. It says whether something may be waiting for that.
    pub fn close(&self, pipe: &Pipe) -> bool {
        let (open, mut state) = (&mut *self.open.lock(), pipe.state.lock());
        // What is lost with it counts as having come, so that a barrier lies behind it.
        let position = state.position();
        state.lines.discard_to(position);
        let Some((fd, means)) = state.fd.take().zip(open.means.as_mut()) else {
            return false;
        };
        means.watchlist.remove(fd.as_fd());
        open.pipes.remove(&fd.as_raw_fd());
        drop((fd, state.allowance.take()));
        if let Some(stream) = pipe.stream {
            self.streams[stream as usize].pipes.fetch_sub(1, Relaxed);
        }
        if open.pipes.is_empty() {
            (open.means, open.to_look_at) = Default::default();
            self.has_pipes.store(false, Release);
        }
        pipe.set_released();
        self.changed.notify();
        state.worker_left_at.is_some() || pipe.written() < position
    }
}

impl Open {
    fn watch(&mut self, fd: &OwnedFd) -> io::Result<()> {
        if let Some(means) = &mut self.means {
            return means.watchlist.add(fd.as_fd());
        }
        let (mut watchlist, (socket, readers_socket)) = (Watchlist::new()?, socket_pair()?);
        watchlist.add(fd.as_fd())?;
        self.means = Some(Means {
            watchlist,
            readers_socket,
            socket,
        });
        Ok(())
    }

    fn wake_reader(&self) {
        self.means.iter().for_each(|it| it.socket.wake());
        SHARED.get().changed.notify();
    }
}

/// A new pipe, and its end for the worker. Follow it with [`announce_new`], after any fork.
/// Without an `allowance` it asks for one, unless the worker cannot do without the pipe.
pub(crate) fn open(
    sink: Sink,
    is_confined: bool,
    allowance: Option<Allowance>,
) -> io::Result<(Arc<Pipe>, OwnedFd)> {
    let shared = SHARED.get();
    let mut open = shared.open.lock();
    let (fd, end) = io::pipe()?;
    let (fd, end) = (above_stdio(fd.into())?, above_stdio(end.into())?);
    let allowance = match sink {
        Sink::Stream(_) if !is_confined => Some(
            allowance
                .or_else(|| Allowance::for_pipe(&fd))
                .ok_or(io::ErrorKind::QuotaExceeded)?,
        ),
        _ => None,
    };
    fcntl(&fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let inode = fstat(&end)?.st_ino;
    if !open.has_reader {
        spawn_bare_daemon(c"multi-output", || Reader::run(shared))?;
        open.has_reader = true;
        // SAFETY: the handler is a plain function.
        unsafe { libc::atexit(hand_on_at_exit) };
    }
    open.watch(&fd)?;
    let (number, pipe) = (
        fd.as_raw_fd(),
        Arc::new(Pipe::new(fd, allowance, (sink, is_confined), inode)),
    );
    if let Sink::Stream(stream) = sink {
        shared.streams[stream as usize].pipes.fetch_add(1, Relaxed);
    }
    open.pipes.insert(number, Arc::clone(&pipe));
    shared.has_pipes.store(true, Release);
    Ok((pipe, end))
}

pub(crate) fn announce_new() {
    match Watchlist::SEES_ADDITIONS {
        true => SHARED.get().changed.notify(),
        false => SHARED.get().open.lock().wake_reader(),
    }
}

/// Has the reader look at `pipes`, for something that their readiness does not show.
#[inline]
pub(crate) fn look_at<'a>(pipes: impl IntoIterator<Item = &'a Arc<Pipe>>) {
    let mut pipes = pipes.into_iter().cloned().peekable();
    if pipes.peek().is_some() {
        let mut open = SHARED.get().open.lock();
        if open.means.is_some() {
            open.to_look_at.extend(pipes);
            open.wake_reader();
        }
    }
}

pub(crate) fn is_blocked(stream: Stream) -> bool {
    SHARED.get().streams[stream as usize]
        .is_blocked
        .load(Relaxed)
}

pub(crate) fn wait_for_reader(is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    SHARED.get().changed.sleep_until(Some(deadline), is_done);
}

/// Sets `flag`, and blocks until the reader has acted on it.
#[cold]
fn ask_reader(flag: &AtomicBool) {
    flag.store(true, Release);
    let shared = SHARED.get();
    shared.open.lock().wake_reader();
    wait_for_reader(|| !flag.load(Acquire) || !shared.has_pipes.load(Acquire));
    // With no pipe left the reader does not look, and must not find it later.
    flag.store(false, Release);
}

/// Closes the pipes to each of the program's streams that has lost its reader, so that a task which
/// starts from now on gets `EPIPE` from its first write.
///
/// The reader cannot watch for that. Its `poll` would keep the stream open after the program has
/// pointed it elsewhere. Quick calls that print nothing share one look, which would cost them a tenth.
#[inline]
pub fn close_broken_streams() {
    let Shared {
        streams,
        next_check,
        ..
    } = SHARED.get();
    let has_pipes = |stream: &StreamState| stream.pipes.load(Relaxed) > 0;
    if streams.iter().any(has_pipes) && next_check.load(Relaxed) <= clock::now() {
        next_check.store(clock::now() + ANSWER_LASTS, Relaxed);
        for (stream, is_broken) in streams.iter().zip(Stream::have_lost_readers()) {
            if is_broken && has_pipes(stream) {
                ask_reader(&stream.is_broken);
            }
        }
    }
}

/// Blocks until no callback is running.
pub fn wait_for_callbacks() {
    drop(SHARED.get().calling.lock());
}

/// Workers may outlive the program by a moment, and what their tasks have left running by longer.
extern "C" fn hand_on_at_exit() {
    let shared = SHARED.get();
    if shared.has_pipes.load(Acquire) {
        ask_reader(&shared.is_exiting);
    }
}

/// Keeps pipes from being opened or closed, across a fork.
pub struct ForkGuard(LockGuard<'static, Open>);

impl ForkGuard {
    pub fn take() -> Self {
        Self(SHARED.get().open.lock())
    }

    /// Closes a child's copies of its parent's ends. With those open, a pipe would never break.
    ///
    /// # Safety
    ///
    /// This must be a new child, which never uses or drops an [`Output`](crate::Output) that it has
    /// inherited.
    pub unsafe fn close_in_child(self) {
        let means = self.0.means.iter().flat_map(|it| {
            let sockets = [&it.socket, &it.readers_socket].map(|it| it.as_fd().as_raw_fd());
            sockets.into_iter().chain(it.watchlist.own())
        });
        for fd in self.0.pipes.keys().copied().chain(means) {
            // SAFETY: their owners are leaked with the parent's globals.
            unsafe { libc::close(fd) };
        }
    }
}
