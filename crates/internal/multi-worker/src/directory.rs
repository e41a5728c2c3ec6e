//! A call runs in its caller's directory, and a map in that of its start.

use crate::port::Port;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_link::Origin;
use multi_os::clock;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs, io};

/// Which folders are a process's directory and root.
#[derive(Debug, PartialEq)]
pub(crate) struct Place([Option<(u64, u64)>; 2], Vec<u8>);

impl Place {
    pub fn now() -> Self {
        let identify = |path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        Self(
            [".", "/"].map(identify),
            multi_os::with_directory(<[u8]>::to_vec),
        )
    }

    /// Paths stand in for a folder that a worker has given up the right to look at.
    fn is(&self, other: &Self) -> bool {
        let is_same = |(ours, theirs): (_, &Option<_>)| theirs.is_none() || ours == theirs;
        self.1 == other.1 && self.0.iter().zip(&other.0).all(is_same)
    }
}

/// A worker's side.
pub(crate) struct Directory {
    /// Where the last job was to run. It is empty for a directory that has been deleted.
    path: Vec<u8>,
    /// Whether the worker has chosen that itself.
    is_own: bool,
    /// That of the last job, if it has got there.
    origin: Option<Origin>,
    /// When, in cycles, it was last seen to be there with no task running.
    seen_at: Option<u64>,
    /// The fewest cycles that such a look has taken.
    quickest_look: u64,
    /// For how many calls in a row none was fresh, as when the caller is slow or shares its core.
    misses: u8,
}

impl Directory {
    /// For a worker that was `at_start` before the user's code ran.
    pub fn new(at_start: &Place) -> Self {
        let now = Place::now();
        Self {
            is_own: !at_start.is(&now),
            path: now.1,
            origin: None,
            seen_at: None,
            quickest_look: u64::MAX,
            misses: 0,
        }
    }

    /// Looks where it is while the caller is busy with its next call, which then need not wait for that.
    pub fn look_ahead(&mut self) {
        if !self.misses.is_multiple_of(16) {
            return;
        }
        let began = clock::cycles();
        self.seen_at = self.is_there().then_some(began);
        self.quickest_look = self.quickest_look.min(clock::cycles().abs_diff(began));
    }

    fn is_there(&self) -> bool {
        multi_os::with_directory(|now| now == self.path)
    }

    /// Goes to the directory for `job`, wherever an earlier call's task has left the worker.
    #[inline]
    pub fn enter(&mut self, job: u64, origin: Origin, port: &mut Port) -> Result<(), Failure> {
        let seen_at = self.seen_at.take();
        match self.origin == Some(origin) {
            true => Ok(()),
            false => self.change(job, origin, seen_at, port),
        }
    }

    fn change(
        &mut self,
        job: u64,
        origin: Origin,
        mut seen_at: Option<u64>,
        port: &mut Port,
    ) -> Result<(), Failure> {
        let last = self.origin.take();
        if !self.is_own && last.is_none_or(|it| it.directory != origin.directory) {
            (self.path, seen_at) = (port.fetch_directory(job)?, None);
        }
        // To put another folder in its place and go there takes longer than a few looks.
        let is_fresh =
            seen_at.is_some_and(|at| clock::cycles().abs_diff(at) < 4 * self.quickest_look);
        self.misses = if is_fresh {
            0
        } else {
            self.misses.wrapping_add(1)
        };
        if !is_fresh && !self.is_there() {
            let path = Path::new(OsStr::from_bytes(&self.path));
            let entered = env::set_current_dir(path).or_else(|error| match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => enter_deleted(),
                _ => Err(error),
            });
            entered.map_err(|error| {
                let message = format!(
                    "its worker cannot enter the caller's directory {path:?}: {error}; to give \
                    workers one of their own, change to it in `on_start`"
                );
                Failure::text(ErrorKind::NotStarted, message)
            })?;
        }
        self.origin = Some(origin);
        Ok(())
    }
}

/// Stands in for a directory that is gone, so that no relative path finds another one's file.
fn enter_deleted() -> io::Result<()> {
    let path = env::temp_dir().join(format!("multi-{:016x}", multi_runtime::random()));
    let path = std::path::absolute(path)?;
    fs::create_dir(&path)?;
    let entered = env::set_current_dir(&path);
    fs::remove_dir(path).and(entered)
}
