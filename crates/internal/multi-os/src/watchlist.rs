//! Many descriptors to wait for, of which few are ready at a time.

pub use os::Watchlist;

/// A wait costs the same however many there are.
#[cfg(all(target_os = "linux", not(multi_portable)))]
mod os {
    use crate::file::above_stdio;
    use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
    use std::io;
    use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

    /// Descriptors that are watched for bytes or a hang-up. Remove each before it is closed.
    #[derive(Debug)]
    pub struct Watchlist(Epoll);

    impl Watchlist {
        /// Whether a wait that has begun sees a descriptor that is added meanwhile.
        pub const SEES_ADDITIONS: bool = true;

        /// An empty one.
        pub fn new() -> io::Result<Self> {
            let Epoll(fd) = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            Ok(Self(Epoll(above_stdio(fd)?)))
        }

        /// The descriptor that it has of its own.
        pub fn own(&self) -> Option<RawFd> {
            Some(self.0.0.as_raw_fd())
        }

        /// Watches `fd`.
        pub fn add(&mut self, fd: BorrowedFd<'_>) -> io::Result<()> {
            let event = EpollEvent::new(EpollFlags::EPOLLIN, fd.as_raw_fd() as u64);
            Ok(self.0.add(fd, event)?)
        }

        /// Stops watching `fd`, if it does.
        pub fn remove(&mut self, fd: BorrowedFd<'_>) {
            let _ = self.0.delete(fd);
        }

        /// What to give to `poll`.
        pub fn to_poll(&self) -> Vec<RawFd> {
            self.own().into_iter().collect()
        }

        /// Some of those that are ready, given those that the `poll` has `found`.
        pub fn ready(&self, found: Vec<RawFd>) -> Vec<RawFd> {
            let mut events = [EpollEvent::empty(); 64];
            let count = match found.is_empty() {
                true => 0,
                false => self.0.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0),
            };
            events[..count]
                .iter()
                .map(|it| it.data() as RawFd)
                .collect()
        }
    }
}

#[cfg(any(not(target_os = "linux"), multi_portable))]
#[allow(missing_docs, reason = "the other has them")]
mod os {
    use std::collections::BTreeSet;
    use std::io;
    use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

    #[derive(Debug)]
    pub struct Watchlist(BTreeSet<RawFd>);

    impl Watchlist {
        pub const SEES_ADDITIONS: bool = false;

        pub fn new() -> io::Result<Self> {
            Ok(Self(BTreeSet::new()))
        }

        pub fn own(&self) -> Option<RawFd> {
            None
        }

        pub fn add(&mut self, fd: BorrowedFd<'_>) -> io::Result<()> {
            self.0.insert(fd.as_raw_fd());
            Ok(())
        }

        pub fn remove(&mut self, fd: BorrowedFd<'_>) {
            self.0.remove(&fd.as_raw_fd());
        }

        pub fn to_poll(&self) -> Vec<RawFd> {
            self.0.iter().copied().collect()
        }

        pub fn ready(&self, found: Vec<RawFd>) -> Vec<RawFd> {
            found
        }
    }
}
