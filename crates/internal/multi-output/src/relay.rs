//! Handing a pipe to `cat`, for processes that outlive their worker or the program.

use crate::stream::Stream;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// The shell leaves at once, so `cat` is no child of the program's. It would give a command in the
/// background no input, so the pipe goes by another number.
const COPY: &str = "command -v cat >/dev/null || exit; exec 3<&0; cat <&3 &";
/// The same, after a file that comes as standard error.
const COPY_AFTER_FILE: &str =
    "command -v cat >/dev/null || exit; exec 3<&0 4<&2 2>/dev/null; { cat <&4; exec cat <&3; } &";

/// Has a process write `first` to `stream`, and then what comes through `pipe` until its end. With
/// no stream it discards them.
pub(crate) fn start(first: &[u8], pipe: &OwnedFd, stream: Option<Stream>) -> io::Result<()> {
    let (script, file) = match first {
        [] => (COPY, Stdio::null()),
        _ => {
            let file = multi_os::file::lockable_memory(first.len())?;
            file.write_all_at(first, 0)?;
            (COPY_AFTER_FILE, file.into())
        }
    };
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script]).stdin(pipe.try_clone()?);
    // A setuid program must not run a `cat` of its user's choice. The shell has a path of its own.
    let path = std::env::var_os("PATH").filter(|_| !multi_os::is_privileged());
    command.env_clear().envs(path.map(|it| ("PATH", it)));
    command.stdout(stream.map_or_else(Stdio::null, Stream::for_command));
    // Ctrl-C must not end it before a writer that outlives that, and it must keep no disk busy.
    command.stderr(file).process_group(0).current_dir("/");

    fcntl(pipe, FcntlArg::F_SETFL(OFlag::empty()))?;
    let started = command.spawn().and_then(|mut shell| match shell.wait() {
        Ok(status) if !status.success() => Err(io::ErrorKind::NotFound.into()),
        // The program may reap every child itself.
        _ => Ok(()),
    });
    if started.is_err() {
        fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    }
    started
}
