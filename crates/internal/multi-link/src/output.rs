//! A pipe that stands for a worker's output: for `capture_output`, and for what a loader says.
//!
//! One thread empties every such pipe, so that a task never waits for its parent's other work.

use multi_core::backend::Failure;
use multi_os::file::above_stdio;
use multi_os::{Socket, socket_pair};
use multi_runtime::{Lock, PerProcess, spawn_daemon};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::read;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

const PIECE: usize = 16 << 10;
/// The most that a pipe holds, so reading this much gets all that was written before. Reading until
/// it is empty might never end.
const PIPE_BYTES: usize = 1 << 20;

static READER: PerProcess<Lock<Reader>> = PerProcess::new();

/// What the thread shares with the pipes' owners.
#[derive(Default)]
struct Reader {
    /// Those that may still have a writer.
    pipes: BTreeMap<RawFd, Arc<Lock<Pipe>>>,
    /// Tells the thread that `pipes` has changed. There is none until the thread runs.
    socket: Option<Socket>,
}

impl Reader {
    fn wake(&self) {
        self.socket.iter().for_each(Socket::wake);
    }
}

fn run_reader(socket: &Socket) {
    let own = socket.as_fd().as_raw_fd();
    loop {
        let mut fds = Vec::from_iter(READER.get().lock().pipes.keys().map(|&fd| (fd, fd)));
        fds.push((own, own));
        // SAFETY: no lock is held.
        for fd in unsafe { multi_os::poll_idly(&fds, None) } {
            // With this held, the number is not given to another pipe.
            let pipes = &mut READER.get().lock().pipes;
            if fd == own {
                let _ = socket.receive(&mut [0; 1024]);
            } else if pipes.get(&fd).is_some_and(|it| !it.lock().read(4 * PIECE)) {
                pipes.remove(&fd);
            }
        }
    }
}

/// The parent's end, and the last of what has come through.
pub struct Output(Arc<Lock<Pipe>>);

impl Output {
    /// It keeps the last `bytes`. The descriptor is the worker's end.
    pub fn new(bytes: usize) -> Result<(Self, OwnedFd), Failure> {
        let advice = "the OS refused a pipe or a thread for a worker's output; run fewer processes \
            at a time, or raise the limit on descriptors or threads";
        Self::open(bytes).map_err(|error| Failure::refused(advice, &error))
    }

    fn open(bytes: usize) -> io::Result<(Self, OwnedFd)> {
        let (fd, writer) = io::pipe()?;
        let (fd, writer) = (above_stdio(fd.into())?, above_stdio(writer.into())?);
        fcntl(&fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let mut reader = READER.get().lock();
        if reader.socket.is_none() {
            let (ours, theirs) = socket_pair()?;
            spawn_daemon("multi-output", move || run_reader(&theirs))?;
            reader.socket = Some(ours);
        }
        let (number, tail) = (fd.as_raw_fd(), Tail::new(bytes));
        let pipe = Arc::new(Lock::new(Pipe { fd, tail }));
        reader.pipes.insert(number, Arc::clone(&pipe));
        reader.wake();
        Ok((Self(pipe), writer))
    }

    /// The end of what has been written since the last call.
    pub fn take(&self) -> String {
        let mut pipe = self.0.lock();
        pipe.read(PIPE_BYTES);
        pipe.tail.take()
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        let mut reader = READER.get().lock();
        if reader.pipes.remove(&self.0.lock().fd.as_raw_fd()).is_some() {
            // A `poll` keeps the pipe open.
            reader.wake();
        }
    }
}

struct Pipe {
    fd: OwnedFd,
    tail: Tail,
}

impl Pipe {
    /// Takes in about `most` bytes at most, without blocking. False once every writer has gone.
    fn read(&mut self, mut most: usize) -> bool {
        let mut buffer = [0; PIECE];
        while most > 0 {
            match read(&self.fd, &mut buffer) {
                Err(Errno::EAGAIN) => break,
                Err(Errno::EINTR) => {}
                Ok(0) | Err(_) => return false,
                Ok(len) => {
                    self.tail.push(&buffer[..len]);
                    most = most.saturating_sub(len);
                }
            }
        }
        true
    }
}

/// The last bytes of a stream.
struct Tail {
    bytes: VecDeque<u8>,
    most: usize,
    is_cut: bool,
}

impl Tail {
    fn new(most: usize) -> Self {
        Self {
            bytes: VecDeque::new(),
            most,
            is_cut: false,
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        let excess = self.bytes.len().saturating_sub(self.most);
        self.bytes.drain(..excess);
        self.is_cut |= excess > 0;
    }

    fn take(&mut self) -> String {
        let Self { bytes, is_cut, .. } = std::mem::replace(self, Self::new(self.most));
        let bytes = Vec::from(bytes);
        // The rest of a character that the cut went through is no fault of the task's.
        let is_rest = |byte: &&u8| is_cut && **byte & 0xc0 == 0x80;
        let start = bytes.iter().take(3).take_while(is_rest).count();
        String::from_utf8_lossy(&bytes[start..]).into_owned()
    }
}
