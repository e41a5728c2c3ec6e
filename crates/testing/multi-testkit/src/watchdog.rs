//! Runs one case's process, and ends it if it takes too long.

use nix::sys::signal::{SIGKILL, killpg};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, mem, thread};

pub(crate) struct Report {
    /// `None` if the watchdog had to end the process.
    pub(crate) status: Option<ExitStatus>,
    pub(crate) output: String,
}

/// Runs `command` in a process group of its own, of which nothing is left afterwards.
pub(crate) fn run(mut command: Command, limit: Duration, capture: bool) -> io::Result<Report> {
    // A file, unlike a pipe, neither fills up nor is held open by a stray grandchild.
    let mut log = nameless_file()?;
    if capture {
        command.stdout(log.try_clone()?).stderr(log.try_clone()?);
    }
    command.stdin(Stdio::null()).process_group(0);
    #[cfg(target_os = "linux")]
    die_with_this_thread(&mut command);
    let mut child = command.spawn()?;
    let pid = child.id();

    let in_time = thread::scope(|scope| {
        let (exited, exit) = mpsc::channel();
        scope.spawn(move || {
            wait_without_reaping(pid);
            exited.send(())
        });
        let in_time = exit.recv_timeout(limit).is_ok();
        // The leader is not yet reaped, so the id is still our group's.
        let _ = killpg(Pid::from_raw(pid.cast_signed()), SIGKILL);
        // The case may have moved to another group. It may also be dead already, which is as good.
        let _ = child.kill();
        in_time
    });
    let status = child.wait()?;

    let mut output = Vec::new();
    log.rewind()?;
    log.read_to_end(&mut output)?;
    Ok(Report {
        status: in_time.then_some(status),
        output: String::from_utf8_lossy(&output).into_owned(),
    })
}

/// Ctrl-C does not reach the case's process group, so a hung case would outlive the harness.
#[cfg(target_os = "linux")]
fn die_with_this_thread(command: &mut Command) {
    // SAFETY: the hook makes one system call without pointers, which is allowed after a fork.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(SIGKILL)?)) };
}

/// `nix` has no `waitid` for macOS.
fn wait_without_reaping(pid: u32) {
    loop {
        // SAFETY: zeros are a valid `siginfo_t`, and `waitid` writes only to it.
        let result = unsafe {
            let mut info = mem::zeroed();
            libc::waitid(libc::P_PID, pid, &mut info, libc::WEXITED | libc::WNOWAIT)
        };
        if result == 0 || io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            return;
        }
    }
}

fn nameless_file() -> io::Result<File> {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    loop {
        let serial = NEXT.fetch_add(1, Ordering::Relaxed);
        let path = env::temp_dir().join(format!("multi-testkit-{}-{serial}", process::id()));
        match File::options()
            .read(true)
            .append(true)
            .create_new(true)
            .open(&path)
        {
            Ok(file) => return fs::remove_file(path).map(|()| file),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
}
