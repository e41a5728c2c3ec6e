//! Host programs that get in the way.

use crate::support::*;
use multi_run::{Context, RunCommand};
use multi_testkit::{Case, Flag, cases};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::sys::signal::{SIGCHLD, SigHandler, signal};
use nix::sys::wait::waitpid;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;
use std::{fs, io, thread};

pub fn all() -> Vec<Case> {
    #[cfg_attr(not(target_os = "linux"), expect(unused_mut))]
    let mut all = cases![
        a_log_to_closed_standard_streams_is_discarded,
        with_sigchld_ignored_a_lost_status_is_an_error_and_commands_still_stop,
        the_descendants_of_a_child_that_the_host_has_reaped_still_end,
        too_few_descriptors_are_an_error_and_none_leaks,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        a_wait_does_not_poll,
    ];
    #[cfg(target_os = "linux")]
    all.extend(
        cases![a_command_that_may_not_be_signalled_is_an_error_in_time]
            .into_iter()
            .map(|case| case.needs(("root", || nix::unistd::geteuid().is_root()))),
    );
    all
}

fn with_sigchld_ignored_a_lost_status_is_an_error_and_commands_still_stop() {
    let _dir = enter_temp_dir();
    // SAFETY: ignoring runs no code.
    unsafe { signal(SIGCHLD, SigHandler::SigIgn) }.unwrap();
    for script in ["exit 3", "sleep 0.05; exit 3"] {
        match sh(script).output_until(&Context::new()) {
            // Since Linux 6.15 a pidfd keeps the status.
            Ok(output) if cfg!(all(target_os = "linux", not(multi_portable))) => {
                assert_eq!(output.status.code(), Some(3));
            }
            result => {
                let error = result.unwrap_err();
                assert!(error.to_string().contains("ignores SIGCHLD"), "{error}");
            }
        }
    }
    cancel_script("trap '' TERM; note ready $$; exec sleep 60");
    assert_ends("ready");
}

fn the_descendants_of_a_child_that_the_host_has_reaped_still_end() {
    let _dir = enter_temp_dir();
    // SAFETY: ignoring runs no code.
    unsafe { signal(SIGCHLD, SigHandler::SigIgn) }.unwrap();
    // It cannot print this much before the library is reading, with its handle open.
    let mut command = sh("printf %200000s; sleep 60 & note grandchild $!; note child $$");
    let wait_until_reaped = || _ = waitpid(noted("child"), None).unwrap_err();
    cancel_call(|ctx| command.output_until(ctx), wait_until_reaped);
    assert!(has_ended(noted("grandchild")));
}

fn a_log_to_closed_standard_streams_is_discarded() {
    let (is_done, ctx) = (Flag::new(), Context::new());
    let saved = io::stderr().as_fd().try_clone_to_owned().unwrap();
    // SAFETY: std treats a closed standard stream as one that takes everything.
    unsafe { assert_eq!([libc::close(1), libc::close(2)], [0, 0]) };
    let outputs = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.is_set() {
                println!("{:1000}", "out");
                eprintln!("{:1000}", "error");
            }
        });
        let run = |_| {
            sh("sleep 0.01").status_until(&ctx)?;
            sh("sleep 60")
                .status_until(&ctx.with_timeout(Duration::from_millis(10)))
                .unwrap_err();
            sh("echo hi").output_until(&ctx)
        };
        let outputs: io::Result<Vec<_>> = (0..10).map(run).collect();
        is_done.set();
        outputs
    });
    let first_free = fs::File::open("/").map(|it| it.as_raw_fd());
    nix::unistd::dup2_stderr(&saved).unwrap();
    assert_eq!(first_free.unwrap(), 1);
    assert!(
        outputs
            .unwrap()
            .iter()
            .all(|it| it.stdout == b"hi\n" && it.stderr.is_empty())
    );
}

/// As under `sudo`: the command is root's, and the program is not.
#[cfg(target_os = "linux")]
fn a_command_that_may_not_be_signalled_is_an_error_in_time() {
    let (_dir, ctx) = (enter_temp_dir(), Context::new());
    let become_user = |id| nix::unistd::setresuid(id, id, nix::unistd::ROOT).unwrap();
    let error = thread::scope(|scope| {
        scope.spawn(|| {
            noted("ready");
            become_user(65534.into());
            ctx.cancel();
        });
        sh("note ready $$; exec sleep 60")
            .status_until(&ctx)
            .unwrap_err()
    });
    become_user(nix::unistd::ROOT);
    assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
    assert!(error.to_string().contains("still running"), "{error}");
    nix::sys::signal::kill(noted("ready"), nix::sys::signal::SIGKILL).unwrap();
    multi_testkit::eventually("it is reaped", || state(noted("ready")).is_none());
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
