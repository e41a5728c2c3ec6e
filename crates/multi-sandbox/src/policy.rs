//! A sandbox as it goes from a program to the process that enters it.

use crate::{Sandbox, os};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Access {
    Read,
    Write,
}

/// What the process needs for its own work, and what it must do without.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Needs {
    /// Whether it forks and signals children, which then call [`Policy::enter_fork`].
    pub forks: bool,
    /// Whether it runs code that is not trusted while it still has that right.
    pub forks_after_untrusted_code: bool,
    /// Whether its memory is limited. It may then make none that is shared, which no limit counts.
    pub has_memory_limit: bool,
}

/// A [`Sandbox`] that has been checked. **Internal to multi, with no stable API.**
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Policy {
    /// The paths are absolute, and have no symbolic link.
    pub(crate) grants: Vec<(OsString, Access)>,
    pub(crate) syscalls: Vec<i64>,
    pub(crate) newest_landlock: Option<i32>,
    pub(crate) needs: Needs,
}

impl Policy {
    /// # Errors
    ///
    /// A path does not exist, a number is no system call's, or this system lacks something.
    pub fn new(sandbox: &Sandbox, needs: Needs) -> Result<Self> {
        let resolve = |(path, access): &(PathBuf, Access)| {
            let resolved = path.canonicalize();
            let resolved =
                resolved.with_context(|| format!("the sandbox cannot grant {path:?}"))?;
            Ok((resolved.into_os_string(), *access))
        };
        let all: Vec<(OsString, _)> = sandbox.grants.iter().map(resolve).collect::<Result<_>>()?;
        // It adds nothing, and a process that removed it would keep the next from starting.
        let is_inside_writable = |path: &OsString| {
            let is_around = |other: &OsString| other != path && Path::new(path).starts_with(other);
            all.iter()
                .any(|it| it.1 == Access::Write && is_around(&it.0))
        };
        let policy = Self {
            grants: all
                .iter()
                .filter(|it| !is_inside_writable(&it.0))
                .cloned()
                .collect(),
            syscalls: sandbox.syscalls.clone(),
            newest_landlock: sandbox.newest_landlock,
            needs,
        };
        os::check(&policy).map(|()| policy)
    }

    /// False if the process can surely open no file.
    pub fn may_open_files(&self) -> bool {
        !self.grants.is_empty() || !self.syscalls.is_empty()
    }

    /// Fails if it grants writing at `path`, from where a new process loads code before it is confined.
    pub fn check_protects(&self, path: &Path) -> Result<()> {
        // A link on the way could be removed, and what is missing could be made.
        let absolute = std::path::absolute(path)?;
        for place in absolute.ancestors().flat_map(Path::canonicalize) {
            for (grant, _) in self.grants.iter().filter(|it| it.1 == Access::Write) {
                ensure!(
                    !place.starts_with(grant),
                    "the sandbox cannot grant writing to {grant:?}, since the next worker would run \
                     what it finds at {path:?} before it is confined; grant a folder that has no code"
                );
            }
        }
        Ok(())
    }

    /// Confines every thread of this process, for good. The calling thread must be its first, and
    /// from now on the process is killed when the thread that has started it ends.
    ///
    /// # Errors
    ///
    /// Something cannot be enforced. The process may be half confined then, and must end.
    pub fn enter(&self) -> Result<()> {
        os::enter(self)
    }

    /// In a new fork of a process that has entered, takes away what that [`Needs`] to fork.
    ///
    /// # Errors
    ///
    /// As [`enter`](Self::enter).
    pub fn enter_fork(&self) -> Result<()> {
        os::enter_fork(self)
    }
}
