//! The descriptors that are not closed at an `exec`.

use std::fs;
use std::mem::zeroed;
use std::os::fd::RawFd;

/// A descriptor, with the device and the inode of its file.
pub type OpenDescriptor = (RawFd, u64, u64);

/// Those that a new program would inherit, but for the standard streams.
pub fn inheritable_descriptors() -> Vec<OpenDescriptor> {
    let folder = if cfg!(target_os = "linux") {
        "/proc/self/fd"
    } else {
        "/dev/fd"
    };
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let numbers = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(number);
    Vec::from_iter(
        numbers
            .filter(|&fd| fd > 2)
            .filter_map(describe_inheritable),
    )
}

/// `None` unless it is open, and stays so at an `exec`. `nix` takes only one that is sure to be open.
#[allow(clippy::unnecessary_cast, reason = "the types vary by platform")]
pub fn describe_inheritable(fd: RawFd) -> Option<OpenDescriptor> {
    // SAFETY: both calls take any number. All zeros is a valid `stat`, and only that is written.
    unsafe {
        let mut stat: libc::stat = zeroed();
        (libc::fcntl(fd, libc::F_GETFD) == 0 && libc::fstat(fd, &mut stat) == 0).then_some((
            fd,
            stat.st_dev as u64,
            stat.st_ino as u64,
        ))
    }
}
