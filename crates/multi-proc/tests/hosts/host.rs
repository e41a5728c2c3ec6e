//! A host program, as the case that starts it sees it, and tasks that the two can meet in.

use crate::support::{announce, wait_for_pid};
use crate::way::{Kind, Way};
use multi_proc::prelude::*;
use multi_testkit::{program, program_args};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, ExitStatus};
use std::thread;
use std::time::Duration;
use tempfile::TempDir;

/// It leads a process group, as a service or a shell's job does. Dropping it kills the group.
pub struct Host {
    child: Option<Child>,
    dir: TempDir,
}

impl Host {
    /// The program gets a directory to meet in, and `role`; see [`arguments`].
    pub fn start(name: &str, role: impl std::fmt::Debug) -> Self {
        let dir = open_directory();
        let mut command = program(name);
        command.arg(dir.path()).arg(format!("{role:?}"));
        command.stdout(File::create(dir.path().join("stdout")).unwrap());
        let child = command.process_group(0).spawn().ok();
        assert!(child.is_some(), "cannot start {name}");
        Self { child, dir }
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Blocks until a process has announced itself under `name`.
    #[track_caller]
    pub fn meet(&self, name: &str) -> u32 {
        wait_for_pid(&self.dir.path().join(name))
    }

    /// Lets [`wait_for_go`] return.
    pub fn go(&self) {
        fs::write(self.dir.path().join("go"), "").unwrap();
    }

    pub fn signal_group(&self, signal: Signal) {
        killpg(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    /// Blocks until the host has ended, and gives what it printed.
    pub fn finish(mut self) -> (ExitStatus, String) {
        let status = self.child.take().unwrap().wait().unwrap();
        let said = fs::read_to_string(self.dir.path().join("stdout"));
        (status, said.unwrap())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            // It is not yet reaped, so the id is still its group's.
            let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
            let _ = child.wait();
        }
    }
}

/// In a [`Host`]: its directory and its role.
pub fn arguments() -> (PathBuf, String) {
    let [dir, role] = program_args().try_into().unwrap();
    (dir.into(), role)
}

/// In a [`Host`] whose role is a [`Kind`].
pub fn directory_and_way() -> (PathBuf, Way) {
    let (dir, role) = arguments();
    let kind = Kind::ALL.into_iter().find(|it| format!("{it:?}") == role);
    (dir, Way::new(kind.unwrap()))
}

/// A temporary directory that any user may write to.
pub fn open_directory() -> TempDir {
    use std::os::unix::fs::PermissionsExt;
    let dir = tempfile::tempdir().unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o777)).unwrap();
    dir
}

pub fn wait_for_go(dir: &Path) {
    while !dir.join("go").exists() {
        thread::sleep(Duration::from_millis(1));
    }
}

/// A task that announces itself as `task`, and ignores its context until it is told to go.
pub fn stay(_: &Context, dir: PathBuf) -> anyhow::Result<()> {
    announce(&dir.join("task"));
    wait_for_go(&dir);
    Ok(())
}

pub fn worker_pid(pool: &Pool) -> u32 {
    let pid = pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    pid.unwrap()
}

#[track_caller]
pub fn crash_a_worker(pool: &Pool) {
    let crash = |_: &Context, ()| -> anyhow::Result<()> { process::abort() };
    let error = pool.call(&Context::new(), (), crash).unwrap_err();
    crate::support::assert_says(&error, "SIGABRT");
}

/// What `command` prints, if it succeeds.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The first letter of the state that `ps` shows, unless the process has been reaped.
pub fn state(pid: u32) -> Option<char> {
    if cfg!(target_os = "linux") {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        return stat.rsplit(") ").next()?.chars().next();
    }
    let mut ps = Command::new("ps");
    let output = ps.args(["-o", "stat=", "-p", &pid.to_string()]).output();
    let text = String::from_utf8(output.unwrap().stdout).unwrap();
    text.trim().chars().next()
}
