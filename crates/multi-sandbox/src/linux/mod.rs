//! Entering a sandbox on Linux.
//!
//! A seccomp filter says which calls a process may make, and Landlock which files those may reach.
//! No namespace is used, since containers deny them.

mod filter;
mod paths;
mod prefix;
mod process;
mod syscalls;
mod threads;

use crate::Policy;
use anyhow::{Result, ensure};
use landlock::RulesetCreated;
use paths::Landlock;
use std::sync::OnceLock;

/// x86_64 gives its second set of calls the numbers from here on.
const X32: i64 = 1 << 30;

/// Where Landlock guards `tkill`, each fork takes on the same rules again. That keeps its signals from the
/// processes that it has been forked from.
static FOR_FORKS: OnceLock<RulesetCreated> = OnceLock::new();

pub(crate) fn check(policy: &Policy) -> Result<()> {
    for number in &policy.syscalls {
        ensure!(
            (0..X32).contains(number),
            "allow_syscall({number}) names no system call; give one of libc's `SYS_` numbers"
        );
    }
    Landlock::find(policy).map(drop)
}

pub(crate) fn enter(policy: &Policy) -> Result<()> {
    let landlock = Landlock::find(policy)?;
    let has_others = threads::check_others(landlock.can_bind_other_threads(policy))?;
    // Paths are opened with the rights that the process has now.
    let ruleset = landlock.ruleset(policy, has_others)?;
    if let Some(ruleset) = ruleset
        .as_ref()
        .filter(|_| policy.needs.forks && landlock.guards_tkill(has_others))
    {
        let _ = FOR_FORKS.set(ruleset.try_clone()?);
    }
    process::leave_terminal()?;
    process::forbid_core_dumps()?;
    process::drop_capabilities()?;
    process::die_with_parent()?;
    ruleset.into_iter().try_for_each(paths::restrict)?;
    filter::install(policy, landlock, has_others)
}

pub(crate) fn enter_fork(policy: &Policy) -> Result<()> {
    process::die_with_parent()?;
    if let Some(ruleset) = FOR_FORKS.get() {
        paths::restrict(ruleset.try_clone()?)?;
    }
    filter::install_in_fork(policy, FOR_FORKS.get().is_some())
}
