//! Waiting in one `poll` for a child's exit, its output and a cancellation.

use multi_core::backend::wake_on_cancel;
use multi_core::{CancelGuard, Cancelled, Context};
use multi_os::descendants::{Mark, Sweep};
use multi_os::signal::since_request;
use multi_os::{Child, Exit, try_poll};
use nix::sys::signal::{SIGCONT, SIGKILL, SIGTERM};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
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
        let exited = child.try_reap().is_some();
        if exited && !pipes.iter().any(Pipe::is_capturing) {
            return Ok(wait_for_same_signal(child, context));
        }
        if let Err(cancelled) = context.check() {
            return Ok(Err(cancelled));
        }
        let exit = child.handle().filter(|_| !exited);
        let tick = (!exited && exit.is_none()).then(|| next_tick(last_event));
        let wakers = exit.into_iter().chain([cancel.ends.0.as_raw_fd()]);
        if poll_and_read(pipes, wakers, tick)? {
            last_event = Instant::now();
        }
    }
}

/// One Ctrl-C can end both the child and the context, and the child is often first. So this waits a
/// moment for the context, if either the child or this process has had such a signal.
fn wait_for_same_signal(child: &mut Child, context: &Context) -> Result<(), Cancelled> {
    let asks_to_stop = |signal| [libc::SIGHUP, libc::SIGINT, libc::SIGTERM].contains(&signal);
    let left = match child.try_reap() {
        Some(Exit::Signal(signal)) if asks_to_stop(signal) => Some(SIGNAL_LAG),
        // As a shell reports it.
        Some(Exit::Code(code)) if asks_to_stop(code - 128) => Some(SIGNAL_LAG),
        _ => since_request().and_then(|since| SIGNAL_LAG.checked_sub(since)),
    };
    left.map_or(Ok(()), |left| context.sleep(left))
}

/// Ends the child and its descendants, and reaps it. The pipes are drained meanwhile, so that a
/// clean-up that prints is not held up.
///
/// # Errors
///
/// The OS refused to kill the child. A thread then reaps it whenever it ends.
pub(super) fn stop(mut child: Child, mark: Mark, pipes: &mut [Pipe; 2]) -> nix::Result<()> {
    let mut sweep = Sweep::default();
    sweep.add_limit(mark);
    sweep.add_variable(mark);
    add_children(&mut sweep, &mut child);
    sweep.search(Instant::now());
    // The child comes first, or a shell would go on to its next command. A stopped process handles
    // no signal until it is continued.
    let signals = [SIGTERM, SIGCONT];
    signals.iter().for_each(|&signal| _ = child.kill(signal));
    sweep.signal(&signals);

    let start = Instant::now();
    let kill_at = start + KILL_AFTER;
    for pipe in pipes.iter_mut() {
        pipe.bytes = None;
    }
    while Instant::now() < kill_at {
        // A shell dies at once, and what it has started still gets its time. Nothing reports the
        // end of those, so that takes a tick.
        let exited = child.try_reap().is_some();
        if exited && sweep.has_ended() {
            return Ok(());
        }
        let exit = child.handle().filter(|_| !exited);
        let wake_at = exit.map_or_else(|| next_tick(start).min(kill_at), |_| kill_at);
        if poll_and_read(pipes, exit, Some(wake_at)).is_err() {
            break;
        }
    }
    add_children(&mut sweep, &mut child);
    let killed = child.kill(SIGKILL);
    sweep.finish();
    if killed.is_err() && child.try_reap().is_none() {
        return killed.map(drop);
    }
    child.wait();
    Ok(())
}

/// Has `sweep` take in the children of `child`, and leave `child` itself alone.
fn add_children(sweep: &mut Sweep, child: &mut Child) {
    if child.try_reap().is_none() {
        sweep.add_children(child.pid(), None);
    }
}

/// When to look again for what the OS does not report: soon after an event, and then less often.
fn next_tick(last_event: Instant) -> Instant {
    let pause = last_event.elapsed() / 4;
    Instant::now() + pause.clamp(Duration::from_millis(1), Duration::from_millis(50))
}

/// Sleeps until a pipe or a waker is readable, or until `wake_at`, and reads from those pipes.
/// Says whether anything was readable.
fn poll_and_read(
    pipes: &mut [Pipe; 2],
    wakers: impl IntoIterator<Item = RawFd>,
    wake_at: Option<Instant>,
) -> io::Result<bool> {
    let reader = |at: usize| Some((Some(at), pipes[at].reader.as_ref()?.as_raw_fd()));
    let wakers = wakers.into_iter().map(|fd| (None, fd));
    let fds = Vec::from_iter((0..2).filter_map(reader).chain(wakers));
    let timeout = wake_at.map(|it| it.saturating_duration_since(Instant::now()));
    let ready = try_poll(&fds, timeout)?;
    for &at in ready.iter().flatten() {
        pipes[at].read()?;
    }
    Ok(!ready.is_empty())
}
