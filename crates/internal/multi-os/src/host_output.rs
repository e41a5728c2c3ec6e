//! The standard output and error of a program that has loaded this code as a library.

use crate::FileId;
use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

static AT_LOAD: OnceLock<[Option<FileId>; 2]> = OnceLock::new();

/// Notes which files they are. Call it as the library is loaded.
pub fn note() {
    // SAFETY: as in std's own handles: a closed one gives an error.
    let id = |fd| FileId::of(unsafe { BorrowedFd::borrow_raw(fd) }).ok();
    AT_LOAD.get_or_init(|| [1, 2].map(id));
}

/// Copies of both, for a worker. A closed one is `/dev/null`.
pub fn copies() -> io::Result<[OwnedFd; 2]> {
    let [output, errors] = AT_LOAD.get().copied().unwrap_or_default();
    Ok([
        copy(io::stdout().as_fd(), output)?,
        copy(io::stderr().as_fd(), errors)?,
    ])
}

/// One that is closed at an `exec` may be any file that has got the number of a closed stream, even
/// one of ours for a moment. But Node marks its real ones so, which it had at the start.
fn copy(stream: BorrowedFd<'_>, at_load: Option<FileId>) -> io::Result<OwnedFd> {
    let is_inherited = fcntl(stream, FcntlArg::F_GETFD) == Ok(0);
    match stream.try_clone_to_owned() {
        Ok(copy) if is_inherited || FileId::of(&copy).is_ok_and(|it| Some(it) == at_load) => {
            Ok(copy)
        }
        Err(error) if error.raw_os_error() != Some(libc::EBADF) => Err(error),
        _ => File::options()
            .write(true)
            .open("/dev/null")
            .map(Into::into),
    }
}
