//! Handing a pipe to `cat`, for processes that outlive their worker or the program.

use crate::stream::Stream;
use multi_os::file::{above_stdio, lockable_memory};
use multi_runtime::{idle, offload};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::spawn::{PosixSpawnAttr, PosixSpawnFileActions, PosixSpawnFlags, posix_spawn};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

/// The shell leaves at once, so `cat` is no child of the program's. It would give a command in the
/// background no input, so the pipe goes by another number. No disk is kept busy.
const COPY: &CStr = c"command -v cat >/dev/null || exit; cd /; exec 3<&0; cat <&3 &";
/// The same, after a file that comes as standard error.
const COPY_AFTER_FILE: &CStr =
    c"command -v cat >/dev/null || exit; cd /; exec 3<&0 4<&2 2>/dev/null
    { cat <&4; exec cat <&3; } &";

/// Has a process write `first` to `stream`, and then what comes through `pipe` until its end. With
/// no stream it discards them.
pub(crate) fn start(first: &[u8], pipe: &OwnedFd, stream: Option<Stream>) -> io::Result<()> {
    let null = || above_stdio(File::options().write(true).open("/dev/null")?.into());
    let output = stream.map_or_else(null, |it| it.fd().try_clone_to_owned())?;
    let (script, errors) = match first {
        [] => (COPY, null()?),
        _ => {
            let file = lockable_memory(first.len())?;
            file.write_all_at(first, 0)?;
            (COPY_AFTER_FILE, file.into())
        }
    };
    fcntl(pipe, FcntlArg::F_SETFL(OFlag::empty()))?;
    let started = run_shell(script, [pipe, &output, &errors]);
    if started.is_err() {
        fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    }
    started
}

/// The shell gets its standard `streams` and no other descriptor, which std's `Command` cannot see to
/// without a fork.
fn run_shell(script: &CStr, streams: [&OwnedFd; 3]) -> io::Result<()> {
    let (mut actions, mut attributes) = (PosixSpawnFileActions::init()?, PosixSpawnAttr::init()?);
    for (number, fd) in (0..).zip(streams) {
        actions.add_dup2(fd.as_raw_fd(), number)?;
    }
    for (fd, ..) in multi_os::inheritable_descriptors() {
        actions.add_close(fd)?;
    }
    // Ctrl-C must not end it before a writer that outlives that.
    attributes.set_flags(PosixSpawnFlags::POSIX_SPAWN_SETPGROUP)?;
    // A setuid program must not run a `cat` of its user's choice. The shell has a path of its own.
    let path = std::env::var_os("PATH").filter(|_| !multi_os::is_privileged());
    let path = path.and_then(|it| CString::new([b"PATH=", it.as_bytes()].concat()).ok());
    let arguments = [c"sh", c"-c", script];
    let shell = posix_spawn(
        c"/bin/sh",
        &actions,
        &attributes,
        &arguments,
        path.as_slice(),
    )?;
    let status = waitpid(shell, None);
    if multi_os::descendants::adopts_orphans() {
        // As a container's first process, the program gets `cat` after all. It alone is in that group.
        // SAFETY: no lock is held, and this only sleeps.
        let reap = move || unsafe { idle(|| waitpid(Pid::from_raw(-shell.as_raw()), None)) };
        offload(move |refusal| _ = refusal.is_none().then(reap));
    }
    match status {
        // The program may reap every child itself.
        Ok(WaitStatus::Exited(_, 0)) | Err(_) => Ok(()),
        Ok(_) => Err(io::ErrorKind::NotFound.into()),
    }
}
