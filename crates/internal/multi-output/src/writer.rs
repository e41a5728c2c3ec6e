//! Writing whole lines to one of the program's streams, without waiting for its reader.

use crate::pipe::Pipe;
use crate::stream::Stream;
use multi_runtime::idle;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{SFlag, fstat};
use nix::unistd::write;
use std::collections::VecDeque;
use std::io::IsTerminal;
use std::sync::Arc;

/// Lines from one pipe, and how many of their bytes have been written.
struct Batch {
    pipe: Arc<Pipe>,
    bytes: Vec<u8>,
    written: usize,
    /// If they have been escaped, how many they were. They count as written all at once.
    len_in_pipe: Option<usize>,
}

pub(crate) struct Writer {
    pub stream: Stream,
    /// Each pipe has one at most. The first is finished before the next begins.
    batches: VecDeque<Batch>,
}

impl Writer {
    pub fn new(stream: Stream) -> Self {
        let batches = VecDeque::new();
        Self { stream, batches }
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn add(&mut self, pipe: &Arc<Pipe>, mut bytes: Vec<u8>) {
        let len_in_pipe =
            (pipe.is_confined && self.stream.fd().is_terminal()).then_some(bytes.len());
        if len_in_pipe.is_some() {
            bytes = multi_runtime::escape_lines(&bytes).into();
        }
        self.batches.push_back(Batch {
            pipe: Arc::clone(pipe),
            bytes,
            written: 0,
            len_in_pipe,
        });
    }

    /// Takes back what it has not written for `pipe`.
    pub fn take_back(&mut self, pipe: &Arc<Pipe>) -> Vec<u8> {
        let at = (self.batches.iter()).position(|it| Arc::ptr_eq(&it.pipe, pipe));
        let batch = at.and_then(|at| self.batches.remove(at));
        batch.map_or_else(Vec::new, |mut it| it.bytes.split_off(it.written))
    }

    /// Writes until it is empty or the stream is full. An error comes with the pipe whose turn it was.
    ///
    /// # Safety
    ///
    /// The caller must hold no lock, and have no shared data half-changed.
    pub unsafe fn flush(&mut self) -> Result<(), (Arc<Pipe>, Errno)> {
        if self.is_empty() {
            return Ok(());
        }
        let fd = self.stream.fd();
        let is_file = fstat(fd).is_ok_and(|it| {
            SFlag::from_bits_truncate(it.st_mode) & SFlag::S_IFMT == SFlag::S_IFREG
        });
        while let Some(batch) = self.batches.front_mut() {
            let mut bytes = &batch.bytes[batch.written..];
            if !is_file {
                if poll(
                    &mut [PollFd::new(fd, PollFlags::POLLOUT)],
                    PollTimeout::ZERO,
                ) == Ok(0)
                {
                    break;
                }
                bytes = first_piece(bytes);
            }
            // SAFETY: the caller vouches for the locks, and this only writes.
            let len = match unsafe { idle(|| write(fd, bytes)) } {
                Ok(0) | Err(Errno::EAGAIN | Errno::EINTR) => break,
                Ok(len) => len,
                // What is printed to a closed stream is discarded, as std has it.
                Err(Errno::EBADF) => bytes.len(),
                Err(error) => return Err((Arc::clone(&batch.pipe), error)),
            };
            batch.written += len;
            let is_whole = batch.written == batch.bytes.len();
            let passed = batch
                .len_in_pipe
                .map_or(len, |all| all * usize::from(is_whole));
            batch.pipe.add_written(passed);
            if is_whole {
                self.batches.pop_front();
            }
        }
        Ok(())
    }
}

/// As many lines as a pipe takes in one piece. Such a write does not block once there is room, and
/// what the program prints itself cannot come in between.
fn first_piece(bytes: &[u8]) -> &[u8] {
    if bytes.len() <= libc::PIPE_BUF {
        return bytes;
    }
    let piece = &bytes[..libc::PIPE_BUF];
    let last = piece.iter().rposition(|&byte| byte == b'\n');
    last.map_or(piece, |last| &piece[..=last])
}
