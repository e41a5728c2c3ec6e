//! A pool's sandbox: what its workers start with, and how they end with the program.

#[cfg_attr(not(feature = "sandbox"), path = "no_policy.rs")]
mod policy;

pub(crate) use policy::{Policy, Sandbox, policy};

use crate::launcher::Launcher;
use multi_os::clock;
use multi_os::descendants::Mark;
use multi_runtime::{Lock, PerProcess, contain};
use std::ffi::OsString;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

/// The variables that a worker needs until it has been loaded.
const FOR_LOADER: [&str; 2] = ["LD_LIBRARY_PATH", "LD_PRELOAD"];

/// How long idle workers may take to leave at the program's exit.
const NOTICE: Duration = Duration::from_secs(1);

static CONFINED_POOLS: PerProcess<Lock<Vec<Weak<Launcher>>>> = PerProcess::new();

/// All that a confined worker gets of the program's environment.
pub(crate) fn loaders_variables() -> impl Iterator<Item = (&'static str, OsString)> {
    (FOR_LOADER.into_iter()).filter_map(|name| Some((name, std::env::var_os(name)?)))
}

/// The variables that a confined worker is to remove once it runs: those, and the one by which its parent
/// finds it, unless they have been `given`.
pub(crate) fn variables_to_remove(given: &[(OsString, OsString)]) -> Vec<String> {
    let names = FOR_LOADER.into_iter().chain([Mark::VARIABLE]);
    let removed = names.filter(|name| given.iter().all(|it| it.0 != *name));
    removed.map(str::to_owned).collect()
}

/// The OS kills a confined worker as soon as the program has ended. So if the program exits without
/// dropping `pool`, the idle ones are first given the time to drop their state.
pub(crate) fn dismiss_at_exit(pool: &Arc<Launcher>) {
    extern "C" fn dismiss() {
        contain(|| {
            let pools = std::mem::take(&mut *CONFINED_POOLS.get().lock());
            let deadline = clock::after(clock::now(), NOTICE);
            for pool in pools.iter().filter_map(Weak::upgrade) {
                pool.set.dismiss_idle(deadline);
            }
        });
    }
    static REGISTERED: Once = Once::new();
    // SAFETY: the handler is a plain function.
    REGISTERED.call_once(|| _ = unsafe { libc::atexit(dismiss) });
    let mut pools = CONFINED_POOLS.get().lock();
    pools.retain(|it| it.strong_count() > 0);
    pools.push(Arc::downgrade(pool));
}
