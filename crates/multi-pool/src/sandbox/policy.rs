//! What a pool's workers are to enter.

use super::{FOR_LOADER, loaders_variables};
use multi_link::Options;
use multi_sandbox::Needs;
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub(crate) use multi_sandbox::{Policy, Sandbox};

/// That of a pool with these `options` and `variables`.
pub(crate) fn policy(
    sandbox: &Sandbox,
    options: &Options,
    variables: &[(OsString, OsString)],
    has_state: bool,
) -> anyhow::Result<Policy> {
    let needs = Needs {
        forks: options.fork_each_call,
        forks_after_untrusted_code: options.fork_each_call && has_state,
        has_memory_limit: options.memory_limit.is_some(),
    };
    let policy = Policy::new(sandbox, needs)?;
    for path in code_paths(variables) {
        policy.check_protects(&path)?;
    }
    Ok(policy)
}

/// The files that a worker loads as it starts, and the folders in which its loader looks first.
fn code_paths(variables: &[(OsString, OsString)]) -> Vec<PathBuf> {
    let is_for_loader = |it: &&(OsString, _)| FOR_LOADER.iter().any(|name| it.0 == *name);
    let given = variables
        .iter()
        .filter(is_for_loader)
        .map(|it| it.1.clone());
    let lists = loaders_variables().map(|it| it.1).chain(given);
    let mut paths = Vec::from_iter(env::current_exe());
    for list in lists.filter(|it| !it.is_empty()) {
        // An empty entry stands for the current directory.
        paths.extend(env::split_paths(&list).map(|it| Path::new(".").join(it)));
    }
    let libraries = multi_crash::loaded_files().into_iter();
    paths.extend(libraries.map(|it| OsString::from_vec(it).into()));
    paths
}
