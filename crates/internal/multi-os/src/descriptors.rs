//! Telling that descriptors are being used up, without taking one.

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit};
use std::os::fd::RawFd;

/// A number about halfway through those that were free. The OS gives out the lowest first.
#[derive(Clone, Copy, Debug)]
pub struct Watermark(RawFd);

impl Watermark {
    /// `None` if nearly all descriptors are in use already.
    pub fn new() -> Option<Self> {
        let limit = RawFd::try_from(getrlimit(RLIMIT_NOFILE).ok()?.0).ok()?;
        let mut marks = (1..4).map(|halvings| Self(limit - (limit >> halvings)));
        marks.find(|mark| !mark.is_reached())
    }

    /// Whether the descriptor with this number is open.
    pub fn is_reached(self) -> bool {
        // SAFETY: the call takes any number, and changes nothing. `nix` takes only an open one.
        unsafe { libc::fcntl(self.0, libc::F_GETFD) != -1 }
    }
}
