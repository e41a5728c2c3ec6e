//! Unix sockets that carry descriptors.

use crate::FileId;
use crate::file::above_stdio;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, MsgFlags, Shutdown, sendmsg, setsockopt, shutdown, sockopt,
};
use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

/// How many descriptors one message may carry. Linux allows 253.
pub const MOST_DESCRIPTORS: usize = 250;

/// About what Linux gives a socket.
const BUFFER: usize = 200 << 10;

/// `nix` lacks this flag on macOS, which has it.
const NO_SIGPIPE: MsgFlags = MsgFlags::from_bits_retain(libc::MSG_NOSIGNAL);

/// One end of a stream. A task may close any descriptor, and the number may then be given to one of
/// its files, so each use first checks that it is still this socket.
#[derive(Debug)]
pub struct Socket {
    fd: OwnedFd,
    id: FileId,
}

/// Two connected sockets.
pub fn socket_pair() -> io::Result<(Socket, Socket)> {
    let (ours, theirs) = UnixStream::pair()?;
    // macOS ignores `MSG_DONTWAIT` in a send, and its buffers hold only 8 KiB.
    if cfg!(any(target_os = "macos", multi_portable)) {
        for end in [&ours, &theirs] {
            end.set_nonblocking(true)?;
            setsockopt(end, sockopt::SndBuf, &BUFFER)?;
            setsockopt(end, sockopt::RcvBuf, &BUFFER)?;
        }
    }
    Ok((Socket::new(ours.into())?, Socket::new(theirs.into())?))
}

impl Socket {
    /// How long to try again while a send [`is_crowded`](Self::is_crowded).
    pub const PATIENCE: Duration = Duration::from_secs(1);

    /// Whether it has failed because too many descriptors are on their way. Linux counts those of all
    /// the user's processes, and macOS the room that they take in this socket.
    pub fn is_crowded(sent: &io::Result<()>) -> bool {
        let code = sent.as_ref().err().and_then(io::Error::raw_os_error);
        matches!(code, Some(libc::ETOOMANYREFS | libc::EMSGSIZE))
    }

    /// Takes over one end of a stream.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        let fd = above_stdio(fd)?;
        let id = FileId::of(&fd)?;
        Ok(Self { fd, id })
    }

    /// Lets only a few messages be on their way from this end at a time.
    pub fn shrink_buffer(&self) -> io::Result<()> {
        Ok(setsockopt(&self.fd, sockopt::SndBuf, &1)?)
    }

    /// Lets nothing more be sent from this end, even by a fork. The other end then reads as closed.
    pub fn shut_down(&self) -> io::Result<()> {
        Ok(shutdown(self.fd.as_raw_fd(), Shutdown::Write)?)
    }

    /// Whether its descriptor is still this socket.
    pub fn is_open(&self) -> bool {
        FileId::of(&self.fd).is_ok_and(|id| id == self.id)
    }

    /// Whether the other end has been closed. Nothing may have been sent to this one.
    pub fn is_hung_up(&self) -> bool {
        self.is_open()
            && self
                .receive(&mut [0])
                .is_ok_and(|(bytes, _)| bytes.is_empty())
    }

    /// Makes the other end readable, without blocking. It is async-signal-safe.
    pub fn wake(&self) {
        if self.is_open() {
            let flags = MsgFlags::MSG_DONTWAIT | NO_SIGPIPE;
            let _ = nix::sys::socket::send(self.fd.as_raw_fd(), &[0], flags);
        }
    }

    /// Sends a few `bytes` with at most [`MOST_DESCRIPTORS`] descriptors, without blocking.
    pub fn send(&self, bytes: &[u8], fds: &[impl AsFd]) -> io::Result<()> {
        self.is_open().then_some(()).ok_or(Errno::EBADF)?;
        let fds: Vec<RawFd> = fds.iter().map(|fd| fd.as_fd().as_raw_fd()).collect();
        let (data, rights) = ([IoSlice::new(bytes)], [ControlMessage::ScmRights(&fds)]);
        let flags = MsgFlags::MSG_DONTWAIT | NO_SIGPIPE;
        loop {
            match sendmsg::<()>(self.fd.as_raw_fd(), &data, &rights, flags, None) {
                Err(Errno::EINTR) => {}
                Ok(len) if len < bytes.len() => return Err(io::ErrorKind::WriteZero.into()),
                sent => return Ok(sent.map(drop)?),
            }
        }
    }

    /// Takes what is there into `buffer` without blocking, up to the first message that has
    /// descriptors. Those that this process has no room for are lost.
    ///
    /// `nix` does not show the ones that did fit then, which would stay open for ever.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], Vec<OwnedFd>)> {
        #[cfg(target_os = "linux")]
        const FLAGS: i32 = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
        #[cfg(not(target_os = "linux"))]
        const FLAGS: i32 = libc::MSG_DONTWAIT;
        let mut control = [0_u64; MOST_DESCRIPTORS / 2 + 8];
        let mut data = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        // SAFETY: all zeros is a valid `msghdr`.
        let mut message: libc::msghdr = unsafe { mem::zeroed() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of_val(&control) as _;
        // SAFETY: the message points to the two buffers, with their lengths.
        let len =
            Errno::result(unsafe { libc::recvmsg(self.fd.as_raw_fd(), &mut message, FLAGS) })?;
        // SAFETY: the kernel has written whole headers, each followed by the data that it counts,
        // and no further than the buffer. The descriptors are new, and nothing else owns them.
        let fds = unsafe {
            match libc::CMSG_FIRSTHDR(&message).as_ref() {
                Some(header)
                    if (header.cmsg_level, header.cmsg_type)
                        == (libc::SOL_SOCKET, libc::SCM_RIGHTS) =>
                {
                    #[allow(clippy::unnecessary_cast, reason = "the types differ on macOS")]
                    let end = (header.cmsg_len as usize).min(message.msg_controllen as usize);
                    let start = libc::CMSG_LEN(0) as usize;
                    let first = control.as_ptr().byte_add(start).cast::<RawFd>();
                    let count = end.saturating_sub(start) / size_of::<RawFd>();
                    (0..count)
                        .map(|at| OwnedFd::from_raw_fd(*first.add(at)))
                        .collect()
                }
                _ => Vec::new(),
            }
        };
        #[cfg(not(target_os = "linux"))]
        for fd in &fds {
            use nix::fcntl::{FcntlArg, FdFlag, fcntl};
            let _ = fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC));
        }
        Ok((&buffer[..len as usize], fds))
    }

    /// Sends `fds` to a pool's parent, for `job` of the worker in `slot`. It waits for room.
    pub fn send_for(&self, slot: usize, job: u64, fds: &[impl AsFd]) -> io::Result<()> {
        let label = [MARK, slot as u64, job].map(u64::to_ne_bytes);
        let began = Instant::now();
        loop {
            let sent = self.send(label.as_flattened(), fds);
            let is_full = matches!(&sent, Err(error) if error.kind() == io::ErrorKind::WouldBlock);
            if !is_full && (!Self::is_crowded(&sent) || began.elapsed() > Self::PATIENCE) {
                return sent;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Takes what is there in up to `reads`, since a worker may write without end. It gives `each` the
    /// descriptors, with their slot and job if they came from [`send_for`](Self::send_for).
    pub fn drain(
        &self,
        reads: usize,
        mut each: impl FnMut(Option<(usize, u64)>, Vec<OwnedFd>),
    ) -> Drained {
        let mut buffer = [0; 1024];
        for read in 0..reads {
            let (bytes, fds) = match self.receive(&mut buffer) {
                Ok(([], _)) => return Drained::HungUp,
                Ok(received) => received,
                Err(_) if read == 0 => return Drained::Nothing,
                Err(_) => break,
            };
            // Wake-ups, or a task's stray writes, may have been read together with the label.
            let words =
                |label: &[u8]| [0, 1, 2].map(|at| u64::from_ne_bytes(label.as_chunks().0[at]));
            let mut labels = bytes.windows(24).map(words);
            let label = labels.rfind(|label| label[0] == MARK);
            if label.is_some() || !fds.is_empty() {
                each(label.map(|[_, slot, job]| (slot as usize, job)), fds);
            }
        }
        Drained::Something
    }
}

/// What [`Socket::drain`] has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Drained {
    Nothing,
    Something,
    HungUp,
}

const MARK: u64 = u64::from_ne_bytes(*b"multi fd");

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl From<Socket> for OwnedFd {
    fn from(socket: Socket) -> Self {
        socket.fd
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_socket_refuses_a_send_and_holds_back_a_workers_descriptors() {
        let ((ours, theirs), fds) = (socket_pair().unwrap(), [io::stdin()]);
        let refusal = (0..).find_map(|_| theirs.send(&[0; 100], &fds[..0]).err());
        assert_eq!(refusal.unwrap().kind(), io::ErrorKind::WouldBlock);
        theirs.wake();
        let mut arrived = None;
        std::thread::scope(|s| {
            let sender = s.spawn(|| theirs.send_for(1, 2, &fds));
            while !sender.is_finished() {
                ours.drain(1, |label, fds| arrived = Some((label, fds.len())));
            }
            sender.join().unwrap().unwrap();
        });
        ours.drain(usize::MAX, |label, fds| arrived = Some((label, fds.len())));
        assert_eq!(arrived, Some((Some((1, 2)), 1)));
    }
}
