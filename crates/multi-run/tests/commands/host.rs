//! Host programs that get in the way.

use crate::support::*;
use multi_run::{Context, RunCommand};
use multi_testkit::{Case, cases};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::sys::signal::{SIGCHLD, SIGKILL, SigHandler, kill, signal};
use nix::sys::wait::waitpid;
use std::fs;

pub fn all() -> Vec<Case> {
    cases![
        with_sigchld_ignored_a_lost_status_is_an_error_and_commands_still_stop,
        the_group_of_a_child_that_the_host_reaped_is_never_signalled_by_number,
        too_few_descriptors_are_an_error_and_none_leaks,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        a_wait_does_not_poll,
    ]
}

fn with_sigchld_ignored_a_lost_status_is_an_error_and_commands_still_stop() {
    let _dir = enter_temp_dir();
    // SAFETY: ignoring runs no code.
    unsafe { signal(SIGCHLD, SigHandler::SigIgn) }.unwrap();
    for script in ["true", "sleep 0.05"] {
        let error = sh(script).output_until(&Context::new()).unwrap_err();
        assert!(error.to_string().contains("ignores SIGCHLD"), "{error}");
    }
    cancel_script("trap '' TERM; note ready $$; exec sleep 60");
    assert_ends("ready");
}

/// Whether a pidfd can name a process group.
fn has_group_handles() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version = release.split('.').map_while(|it| it.parse::<u32>().ok());
    !cfg!(multi_portable) && version.ge([6, 9])
}

fn the_group_of_a_child_that_the_host_reaped_is_never_signalled_by_number() {
    let _dir = enter_temp_dir();
    // It cannot print this much before the library is reading, with its handle open.
    let mut command = sh("printf %200000s; sleep 60 & note grandchild $!; note child $$");
    let reap = || _ = waitpid(noted("child"), None).unwrap();
    cancel_call(|ctx| command.output_until(ctx), reap);
    if has_group_handles() {
        assert_ends("grandchild");
    } else {
        assert!(!has_ended(noted("grandchild")));
        kill(noted("grandchild"), SIGKILL).unwrap();
    }
}

fn too_few_descriptors_are_an_error_and_none_leaks() {
    let open = || fs::read_dir("/dev/fd").unwrap().count();
    let (ctx, before) = (Context::new(), open());
    let (soft, hard) = getrlimit(RLIMIT_NOFILE).unwrap();
    let first_success = (0..64).find(|&limit| {
        setrlimit(RLIMIT_NOFILE, limit, hard).unwrap();
        let result = std::process::Command::new("true").output_until(&ctx);
        setrlimit(RLIMIT_NOFILE, soft, hard).unwrap();
        assert_eq!(open(), before);
        assert_no_children();
        result
            .inspect_err(|it| assert!(it.to_string().contains("(os error 24)"), "{it}"))
            .is_ok()
    });
    assert!(first_success > Some(0));
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn a_wait_does_not_poll() {
    use nix::sys::resource::{UsageWho, getrusage};

    let usage = || getrusage(UsageWho::RUSAGE_THREAD).unwrap();
    sh("true").status_until(&Context::new()).unwrap();
    let before = usage().voluntary_context_switches();
    sh("sleep 0.5").status_until(&Context::new()).unwrap();
    let sleeps = usage().voluntary_context_switches() - before;
    // With ticks there would be over twenty.
    assert!((1..10).contains(&sleeps), "{sleeps}");
}
