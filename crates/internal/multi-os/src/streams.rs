//! Keeping the library's descriptors off the numbers of standard streams that the host has closed.

use multi_runtime::{Lock, PerProcess};
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::stat::Mode;
use std::fs::File;
use std::os::fd::{AsRawFd, IntoRawFd};

/// How many guards there are, and the files that stand in for closed streams.
static HELD: PerProcess<Lock<(usize, Vec<File>)>> = PerProcess::new();

/// While it lives, no new descriptor gets the number of a standard stream. What is written to a
/// closed one is refused as before, and a program that is started finds it closed.
#[derive(Debug)]
#[must_use = "dropping it frees the numbers"]
pub struct ClosedStreams(());

impl ClosedStreams {
    /// Takes the numbers that are free, if any are.
    pub fn hold() -> Self {
        let (guards, files) = &mut *HELD.get().lock();
        *guards += 1;
        // SAFETY: the call takes any number, and changes nothing. `nix` takes only an open one.
        let is_closed = |fd| unsafe { libc::fcntl(fd, libc::F_GETFD) == -1 };
        while *guards == 1
            && (0..3).any(is_closed)
            && let Ok(file) = File::open("/dev/null")
            && file.as_raw_fd() < 3
        {
            files.push(file);
        }
        Self(())
    }
}

impl Drop for ClosedStreams {
    fn drop(&mut self) {
        let (guards, files) = &mut *HELD.get().lock();
        *guards -= 1;
        for file in files.extract_if(.., |_| *guards == 0) {
            // The host has given the stream a file again, with `dup2`.
            if fcntl(&file, FcntlArg::F_GETFD) != Ok(libc::FD_CLOEXEC) {
                let _ = file.into_raw_fd();
            }
        }
    }
}

/// Opens `/dev/null` for each standard stream that is closed, as Rust does before `main`.
pub fn open_closed_streams() {
    while let Ok(fd) = open("/dev/null", OFlag::O_RDWR, Mode::empty())
        && fd.as_raw_fd() < 3
    {
        let _ = fd.into_raw_fd();
    }
}
