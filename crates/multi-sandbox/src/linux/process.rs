//! What a process gives up before its calls are filtered. The filter keeps it from taking any back.

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::prctl::{set_dumpable, set_pdeathsig};
use nix::sys::resource::{Resource::RLIMIT_CORE, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::getppid;
use std::os::fd::AsRawFd;

/// Unlike `setsid`, this keeps it in its process group, so that Ctrl-Z still stops it.
pub(super) fn leave_terminal() -> Result<()> {
    let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let left = match open("/dev/tty", flags, Mode::empty()) {
        // It has none, or no way to reach it.
        Err(Errno::ENXIO | Errno::ENOENT | Errno::EACCES | Errno::EPERM | Errno::EIO) => Ok(0),
        // SAFETY: this request takes no argument.
        opened => opened
            .and_then(|it| Errno::result(unsafe { libc::ioctl(it.as_raw_fd(), libc::TIOCNOTTY) })),
    };
    left.map(drop)
        .context("the sandbox cannot take the terminal away")
}

/// A dump that is piped to a program ignores the limit. A process that is not dumpable also keeps
/// others of its user out of its memory, such as its own forks.
pub(super) fn forbid_core_dumps() -> Result<()> {
    setrlimit(RLIMIT_CORE, 0, 0)
        .and_then(|()| set_dumpable(false))
        .context("the sandbox cannot forbid core dumps")
}

/// It does so for the calling thread alone. The ambient ones go with the others.
pub(super) fn drop_capabilities() -> Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut version_and_thread, none) = ([VERSION_3, 0], [0_u32; 6]);
    // SAFETY: the call reads a header of two words, whose version it may write, and six more words.
    let code = unsafe { libc::syscall(libc::SYS_capset, &raw mut version_and_thread, &none) };
    Errno::result(code)
        .map(drop)
        .context("the sandbox cannot drop capabilities")
}

/// A process that has been taken over would not leave by itself. The request of a first thread holds
/// even if that thread exits.
pub(super) fn die_with_parent() -> Result<()> {
    let parent = getppid();
    set_pdeathsig(Signal::SIGKILL).context("the sandbox cannot tie the process to its parent")?;
    ensure!(getppid() == parent, "its parent has gone");
    Ok(())
}
