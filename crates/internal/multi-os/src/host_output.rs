//! Telling the program's real standard output and error from files that have got their numbers.

use crate::FileId;
use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

static AT_LOAD: OnceLock<[Option<FileId>; 2]> = OnceLock::new();

/// Notes which files they are. Call it as a shared library is loaded.
pub fn note() {
    // SAFETY: as in std's own handles: a closed one gives an error.
    let id = |fd| FileId::of(unsafe { BorrowedFd::borrow_raw(fd) }).ok();
    AT_LOAD.get_or_init(|| [1, 2].map(id));
}

/// The file of standard output or error, unless that is closed.
///
/// One that is closed at an `exec` may be any file that has got the number of a closed stream, even
/// one of ours for a moment. But Node marks its real ones so, which it had at the start.
pub fn file_of(stream: BorrowedFd<'_>) -> Option<FileId> {
    let is_inherited = fcntl(stream, FcntlArg::F_GETFD) == Ok(0);
    let at_load = AT_LOAD
        .get()
        .and_then(|it| it[stream.as_raw_fd() as usize - 1]);
    (FileId::of(stream).ok()).filter(|&file| is_inherited || Some(file) == at_load)
}

/// A copy of standard output or error, for a worker. That of a closed one is `/dev/null`.
pub fn copy(stream: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    match file_of(stream) {
        Some(_) => stream.try_clone_to_owned(),
        None => Ok(File::options().write(true).open("/dev/null")?.into()),
    }
}
