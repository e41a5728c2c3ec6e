//! Descendants that hide in every way, and that leave by themselves once their directory is gone.

use crate::support::{announce, has_ended, wait_for_pid};
use multi_testkit::{program, program_args};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

/// Whether marks are in a limit, and not in the environment.
pub const HAS_LIMITS: bool = cfg!(all(target_os = "linux", not(multi_portable)));

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Hiding {
    Not,
    Setsid,
    /// Its parent has exited.
    Orphan,
    NoEnvironment,
    /// All three.
    Daemon,
    /// It has neither mark, as under `sudo`, but its parent has.
    Unmarked,
}

impl Hiding {
    pub const ALL: [Self; 6] = [
        Self::Not,
        Self::Setsid,
        Self::Orphan,
        Self::NoEnvironment,
        Self::Daemon,
        Self::Unmarked,
    ];

    fn steps(self) -> &'static [&'static str] {
        match self {
            Self::Not => &[],
            Self::Setsid => &["setsid"],
            Self::Orphan => &["orphan"],
            Self::NoEnvironment => &["clear"],
            Self::Daemon => &["setsid", "clear", "orphan"],
            Self::Unmarked => &["child", "clear", "unlimit"],
        }
    }

    fn file(self, dir: &Path) -> PathBuf {
        dir.join(format!("{self:?}"))
    }

    /// Starts one, and blocks until it has hidden.
    #[expect(clippy::zombie_processes, reason = "it is to be left behind")]
    pub fn start(self, dir: &Path) -> u32 {
        fs::create_dir_all(dir).unwrap();
        let mut command = program("descendant");
        command
            .arg(self.file(dir))
            .args(self.steps())
            .spawn()
            .unwrap();
        wait_for_pid(&self.file(dir))
    }
}

/// The program that takes those steps.
pub fn descendant() {
    use std::os::unix::process::CommandExt;
    let arguments = program_args();
    let (file, mut steps) = (Path::new(&arguments[0]), arguments[1..].iter());
    while let Some(step) = steps.next() {
        let mut rest = program("descendant");
        rest.arg(file).args(steps.clone());
        match &**step {
            "setsid" => _ = nix::unistd::setsid().unwrap(),
            "clear" => panic!("{}", rest.env_clear().exec()),
            "orphan" => return drop(rest.spawn().unwrap()),
            "child" => return assert!(rest.status().is_ok()),
            #[cfg(target_os = "linux")]
            "unlimit" => crate::support::set_limit(libc::RLIMIT_LOCKS as _, 1000),
            _ => {}
        }
    }
    announce(file);
    // Ten minutes, since under an emulator one case can take several.
    for _ in (0..30_000).take_while(|_| file.exists()) {
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn start_all(dir: &Path) {
    Hiding::ALL.into_iter().for_each(|it| _ = it.start(dir));
}

/// Which of those that [`start_all`] has started still run.
pub fn survivors(dir: &Path) -> Vec<Hiding> {
    let runs = |it: &Hiding| !has_ended(wait_for_pid(&it.file(dir)));
    Vec::from_iter(Hiding::ALL.into_iter().filter(runs))
}
