//! Which files a confined process may reach, as Landlock enforces it.

use super::syscalls;
use crate::Policy;
use crate::policy::Access;
use anyhow::{Context, Result, bail, ensure};
use landlock::{
    ABI, Access as _, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, RestrictSelfAttr,
    Ruleset, RulesetAttr, RulesetCreated, RulesetCreatedAttr, RulesetStatus, Scope, make_bitflags,
};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};
use std::ffi::OsStr;
use std::fs::File;

/// The ABIs that have added these.
const TRUNCATION: i32 = 3;
const SIGNALS: i32 = 6;
const ALL_THREADS: i32 = 8;

const READ: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | ReadDir});
const WRITE: BitFlags<AccessFs> = make_bitflags!(AccessFs::{
    ReadFile | ReadDir | WriteFile | Truncate | MakeReg | MakeDir | RemoveFile | RemoveDir | Refer
        | ResolveUnix
});

/// The ABI of this kernel's Landlock, or zero if it has none.
#[derive(Clone, Copy)]
pub(super) struct Landlock(i32);

/// Without this the filter lets no file be opened, so that seccomp alone is enough.
pub(super) fn opens_files(policy: &Policy) -> bool {
    let takes_path = |number| syscalls::need_landlock().any(|it| it == number);
    !policy.grants.is_empty() || policy.syscalls.iter().copied().any(takes_path)
}

impl Landlock {
    /// It fails unless there is as much of it as `policy` needs.
    pub fn find(policy: &Policy) -> Result<Self> {
        const ASK_FOR_VERSION: u32 = 1;
        let (call, none) = (libc::SYS_landlock_create_ruleset, std::ptr::null::<u8>());
        // SAFETY: with this flag the call reads nothing. The crate does not tell what it has found.
        let abi = Errno::result(unsafe { libc::syscall(call, none, 0_usize, ASK_FOR_VERSION) });
        if opens_files(policy) {
            abi.context(
                "the sandbox needs Landlock to grant a path, and this system lacks it; use Linux \
                 5.13 or later with Landlock turned on, or grant none and pass open files",
            )?;
        }
        let abi = (abi.unwrap_or(0) as i32).min(policy.newest_landlock.unwrap_or(i32::MAX));
        ensure!(
            abi >= SIGNALS || !policy.needs.forks_after_untrusted_code,
            "the sandbox needs Landlock's ABI {SIGNALS} (Linux 6.12) for a state under \
             `fork_each_call`, or the code that makes it could signal other processes, and this \
             system has ABI {abi}; use `recycle_after(1)` instead"
        );
        let truncates = syscalls::can_truncate().find(|it| policy.syscalls.contains(it));
        if let Some(number) = truncates.filter(|_| abi < TRUNCATION) {
            bail!(
                "the sandbox needs Landlock's ABI {TRUNCATION} (Linux 6.2) for allow_syscall({number}), \
                 or that call could empty any file, and this system has ABI {abi}"
            );
        }
        Ok(Self(abi))
    }

    pub fn can_bind_other_threads(self, policy: &Policy) -> bool {
        self.0 >= ALL_THREADS || !opens_files(policy)
    }

    pub fn covers_truncation(self) -> bool {
        self.0 >= TRUNCATION
    }

    /// musl raises a signal with `tkill`, whose target no filter can tell from another process's thread. So
    /// there it is left to Landlock, if that can keep every thread's signals inside the process.
    pub fn guards_tkill(self, has_threads: bool) -> bool {
        cfg!(target_env = "musl") && self.0 >= if has_threads { ALL_THREADS } else { SIGNALS }
    }

    /// Even where no path is granted, it is a second line of defence. `None` if there is no Landlock.
    pub fn ruleset(self, policy: &Policy, has_threads: bool) -> Result<Option<RulesetCreated>> {
        if self.0 == 0 {
            return Ok(None);
        }
        let abi = ABI::from(self.0);
        let create = || {
            let mut ruleset = Ruleset::default()
                .set_compatibility(CompatLevel::HardRequirement)
                .handle_access(AccessFs::from_all(abi))?;
            // The filter cannot know the pids of its forks.
            if (policy.needs.forks && self.0 >= SIGNALS) || self.guards_tkill(has_threads) {
                ruleset = ruleset.scope(Scope::Signal)?;
            }
            match has_threads && self.0 >= ALL_THREADS {
                true => ruleset.create()?.all_threads(true),
                false => ruleset.create(),
            }
        };
        let mut ruleset = create().context("Landlock has refused the sandbox's rules")?;
        for (path, access) in &policy.grants {
            let added = rule(path, *access, abi).and_then(|it| Ok(ruleset.add_rule(it)?));
            ruleset = added.with_context(|| format!("the sandbox cannot grant {path:?}"))?;
        }
        Ok(Some(ruleset))
    }
}

fn rule(path: &OsStr, access: Access, abi: ABI) -> Result<PathBeneath<File>> {
    // The path had no link when it was resolved. One that it has now would lead somewhere else.
    let how = OpenHow::new()
        .flags(OFlag::O_PATH | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
    let file = File::from(openat2(AT_FDCWD, path, how)?);
    let possible = match file.metadata()?.is_dir() {
        true => AccessFs::from_all(abi),
        false => AccessFs::from_file(abi),
    };
    let wanted = match access {
        Access::Read => READ,
        Access::Write => WRITE,
    };
    Ok(PathBeneath::new(file, wanted & possible))
}

pub(super) fn restrict(ruleset: RulesetCreated) -> Result<()> {
    let status = ruleset.restrict_self();
    let status = status.context("Landlock has refused to confine the process")?;
    ensure!(
        status.ruleset == RulesetStatus::FullyEnforced,
        "Landlock has enforced only a part of the sandbox"
    );
    Ok(())
}
