//! A socket that one worker has to itself: a confined one, or the fork of a pool's worker.

use crate::Broken;
use multi_os::{Attachment, Drained, Socket};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

/// A sound worker has some wake-ups in it at a time, and the descriptors of one value.
const READS: usize = 4;

pub struct OwnSocket {
    pub socket: Socket,
    is_hung_up: bool,
    /// The descriptors that have come ahead of their frame, with their job.
    early: Option<(u64, Vec<OwnedFd>)>,
    /// Whether a step has emptied it, so that the supervisor may not have seen it ready.
    pub has_taken_wake_up: bool,
}

impl OwnSocket {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket,
            is_hung_up: false,
            early: None,
            has_taken_wake_up: false,
        }
    }

    pub fn to_poll(&self) -> Option<RawFd> {
        (!self.is_hung_up).then(|| self.socket.as_fd().as_raw_fd())
    }

    /// # Errors
    ///
    /// The worker has sent more descriptors than a sound one does. It must be stopped, since the OS
    /// limits how many all the processes of a user have on their way.
    pub fn drain(&mut self) -> Result<(), Broken> {
        let mut is_sound = true;
        let drained = self.socket.drain(READS, |label, fds| {
            is_sound &= label.is_some() && self.early.is_none();
            let kept = if leaves_room(&fds) { fds } else { Vec::new() };
            self.early = label.map(|(_, job)| (job, kept));
        });
        self.is_hung_up |= drained == Drained::HungUp;
        is_sound.then_some(()).ok_or(Broken::Corrupt)
    }

    /// Takes in the descriptors that are on their way, if it has not yet.
    pub fn receive(&mut self) -> Result<(), Broken> {
        if self.early.is_none() {
            self.has_taken_wake_up = true;
            self.drain()?;
        }
        Ok(())
    }

    /// The descriptors that have been sent for `job`.
    pub fn take(&mut self, job: u64, is_confined: bool) -> Result<Vec<Attachment>, Broken> {
        self.receive()?;
        let (_, fds) = self
            .early
            .take()
            .filter(|it| it.0 == job)
            .unwrap_or_default();
        let count = fds.len();
        let attach = |fd| match is_confined {
            true => Attachment::from_confined(fd, count),
            false => Attachment::from(fd),
        };
        Ok(fds.into_iter().map(attach).collect())
    }

    /// Whether descriptors have come that no frame has claimed yet.
    #[inline]
    pub fn has_early(&self) -> bool {
        self.early.is_some()
    }
}

/// Whether the program would have an eighth of its descriptors left. The OS gives out the lowest first.
fn leaves_room(fds: &[OwnedFd]) -> bool {
    let (limit, _) = getrlimit(RLIMIT_NOFILE).unwrap_or_default();
    (fds.iter()).all(|fd| (fd.as_raw_fd() as u64) < limit - limit / 8)
}
