//! Waiting in one `poll` for a child's exit, its output and a cancellation.

use super::child::{Child, Ending};
use super::poll::timeout_until;
use multi_core::backend::wake_on_cancel;
use multi_core::{CancelGuard, Cancelled, Context};
use multi_os::signal::since_request;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SIGCONT, SIGKILL, SIGTERM};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// From SIGTERM to SIGKILL. It is inside the default `grace` of a process task.
const KILL_AFTER: Duration = Duration::from_millis(500);
/// How long a signal for the whole process group may take to end a context: by way of a thread, and
/// for a process task of its parent.
const SIGNAL_LAG: Duration = Duration::from_millis(250);

/// A pipe that becomes readable when a context ends.
pub(super) struct CancelPipe {
    /// The callback may run after its guard is dropped. It holds both ends, to get no SIGPIPE.
    ends: Arc<(PipeReader, PipeWriter)>,
    _guard: CancelGuard,
}

impl CancelPipe {
    pub fn new(context: &Context) -> io::Result<Self> {
        let ends = Arc::new(io::pipe()?);
        let shared = Arc::clone(&ends);
        let _guard = wake_on_cancel(context, move || _ = (&shared.1).write(b"!"));
        Ok(Self { ends, _guard })
    }
}

/// A child's standard output or error.
pub(super) struct Pipe {
    /// `None` after its end, or if the stream is not piped.
    reader: Option<PipeReader>,
    /// `None` discards what is read.
    bytes: Option<Vec<u8>>,
}

impl Pipe {
    pub fn new(stream: Option<impl Into<OwnedFd>>, capture: bool) -> Self {
        Self {
            reader: stream.map(|stream| stream.into().into()),
            bytes: capture.then(Vec::new),
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes.unwrap_or_default()
    }

    fn is_capturing(&self) -> bool {
        self.reader.is_some() && self.bytes.is_some()
    }

    /// Reads only once, so that a command that never stops printing cannot hide a cancellation.
    fn read(&mut self) -> io::Result<()> {
        let Some(reader) = &mut self.reader else {
            return Ok(());
        };
        let mut buffer = [0; 16 << 10];
        match (reader.read(&mut buffer), &mut self.bytes) {
            (Ok(0), _) => self.reader = None,
            (Ok(count), Some(bytes)) => {
                bytes.try_reserve(count)?;
                bytes.extend_from_slice(&buffer[..count]);
            }
            (Err(error), _) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        Ok(())
    }
}

/// Blocks until the child has exited and its captured output has ended, or until `context` ends.
pub(super) fn until_end(
    child: &mut Child,
    pipes: &mut [Pipe; 2],
    context: &Context,
    cancel: &CancelPipe,
) -> io::Result<Result<(), Cancelled>> {
    let mut last_event = Instant::now();
    loop {
        let exited = child.has_exited();
        if exited && !pipes.iter().any(Pipe::is_capturing) {
            return Ok(wait_for_same_signal(child, context));
        }
        if let Err(cancelled) = context.check() {
            return Ok(Err(cancelled));
        }
        let exit = child.exit_fd().filter(|_| !exited);
        let tick = (!exited && exit.is_none()).then(|| next_tick(last_event));
        let wakers = exit.into_iter().chain([cancel.ends.0.as_fd()]);
        if poll_and_read(pipes, wakers, tick)? {
            last_event = Instant::now();
        }
    }
}

/// One Ctrl-C can end both the child and the context, and the child is often first. So this waits a
/// moment for the context, if either the child or this process has had such a signal.
fn wait_for_same_signal(child: &mut Child, context: &Context) -> Result<(), Cancelled> {
    let asks_to_stop = |signal| [libc::SIGHUP, libc::SIGINT, libc::SIGTERM].contains(&signal);
    let left = match child.peek() {
        Some(Ending::Signal(signal)) if asks_to_stop(signal) => Some(SIGNAL_LAG),
        // As a shell reports it.
        Some(Ending::Code(code)) if asks_to_stop(code - 128) => Some(SIGNAL_LAG),
        _ => since_request().and_then(|since| SIGNAL_LAG.checked_sub(since)),
    };
    left.map_or(Ok(()), |left| context.sleep(left))
}

/// Ends the child and its descendants, and reaps it. The pipes are drained meanwhile, so that a
/// clean-up that prints is not held up.
///
/// # Errors
///
/// The OS refused to kill the child.
pub(super) fn stop(mut child: Child, pipes: &mut [Pipe; 2]) -> nix::Result<()> {
    let mut sweep = child.descendants();
    child.show_children(&mut sweep);
    sweep.search(Instant::now());
    // The child comes first, or a shell would go on to its next command. A stopped process handles
    // no signal until it is continued.
    let signals = [SIGTERM, SIGCONT];
    signals.iter().for_each(|&signal| _ = child.send(signal));
    sweep.signal(&signals);

    let start = Instant::now();
    let kill_at = start + KILL_AFTER;
    for pipe in pipes.iter_mut() {
        pipe.bytes = None;
    }
    while Instant::now() < kill_at {
        // A shell dies at once, and what it has started still gets its time. Nothing reports the
        // end of those, so that takes a tick.
        let exited = child.has_exited();
        if exited && sweep.has_ended() {
            return child.kill();
        }
        let exit = child.exit_fd().filter(|_| !exited);
        let wake_at = exit.map_or_else(|| next_tick(start).min(kill_at), |_| kill_at);
        if poll_and_read(pipes, exit, Some(wake_at)).is_err() {
            break;
        }
    }
    child.show_children(&mut sweep);
    let _ = child.send(SIGKILL);
    sweep.finish();
    child.kill()
}

/// When to look again for what the OS does not report: soon after an event, and then less often.
fn next_tick(last_event: Instant) -> Instant {
    let pause = last_event.elapsed() / 4;
    Instant::now() + pause.clamp(Duration::from_millis(1), Duration::from_millis(50))
}

/// Sleeps until a pipe or a waker is readable, or until `wake_at`, and reads from those pipes.
/// Says whether anything was readable.
fn poll_and_read<'a>(
    pipes: &mut [Pipe; 2],
    wakers: impl IntoIterator<Item = BorrowedFd<'a>>,
    wake_at: Option<Instant>,
) -> io::Result<bool> {
    let mut fds: Vec<BorrowedFd<'_>> = wakers.into_iter().collect();
    let first_pipe = fds.len();
    fds.extend(pipes.iter().flat_map(|pipe| &pipe.reader).map(AsFd::as_fd));
    let mut fds: Vec<_> = fds
        .into_iter()
        .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
        .collect();
    match poll(&mut fds, timeout_until(wake_at)) {
        Ok(0) | Err(Errno::EINTR) => return Ok(false),
        result => result?,
    };
    let ready: Vec<_> = fds[first_pipe..]
        .iter()
        .map(|fd| fd.any() != Some(false))
        .collect();
    let open = pipes.iter_mut().filter(|pipe| pipe.reader.is_some());
    for (pipe, _) in open.zip(ready).filter(|(_, ready)| *ready) {
        pipe.read()?;
    }
    Ok(true)
}
