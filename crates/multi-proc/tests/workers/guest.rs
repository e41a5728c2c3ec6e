//! Whatever the host program has done, results stay right and nothing is left behind.

use crate::support::{BRIEF, assert_no_children, hang};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_testkit::Case;
use std::{mem, process, ptr};

/// A value, a crash and a hang.
fn exercise(way: Way) {
    let [value, crash] = way.run(
        [false, true],
        |_, bad| if bad { process::abort() } else { Ok(7) },
    );
    assert_eq!(value.unwrap(), 7);
    let crash = crash.unwrap_err();
    assert!(matches!(crash.kind(), ErrorKind::Crashed { .. }), "{crash}");
    let way = way.task_timeout(BRIEF).grace(BRIEF);
    let [late] = way.run([()], |_, ()| -> anyhow::Result<()> { hang() });
    assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
}

/// Without `SA_RESTART`, so that calls are interrupted.
fn handle(signal: i32, handler: extern "C" fn(i32)) {
    // SAFETY: all zeros is a valid `sigaction`, and the handlers make only system calls.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler as usize;
        assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
    }
}

fn the_host_ignores_sigchld(way: Way) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
    exercise(way);
}

fn the_host_reaps_every_child(way: Way) {
    extern "C" fn reap(_: i32) {
        #[cfg(target_os = "linux")]
        use libc::__errno_location as errno;
        #[cfg(target_os = "macos")]
        use libc::__error as errno;
        // SAFETY: the status pointer may be null, and `errno` is this thread's.
        unsafe {
            let before = *errno();
            while libc::waitpid(-1, ptr::null_mut(), libc::WNOHANG) > 0 {}
            *errno() = before;
        }
    }
    handle(libc::SIGCHLD, reap);
    exercise(way);
}

fn the_host_blocks_every_signal(way: Way) {
    // SAFETY: all zeros is a valid `sigset_t`.
    unsafe {
        let mut all = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, ptr::null_mut());
    }
    exercise(way);
}

fn a_timer_of_the_hosts_interrupts_every_wait(way: Way) {
    extern "C" fn nothing(_: i32) {}
    handle(libc::SIGALRM, nothing);
    let period = libc::timeval {
        tv_sec: 0,
        tv_usec: multi_testkit::scaled(BRIEF / 10).subsec_micros() as _,
    };
    let timer = libc::itimerval {
        it_interval: period,
        it_value: period,
    };
    // SAFETY: the call reads one `itimerval`.
    let set = unsafe { libc::setitimer(libc::ITIMER_REAL, &timer, ptr::null_mut()) };
    assert_eq!(set, 0);
    exercise(way);
}

fn the_host_has_closed_its_standard_input_and_output(way: Way) {
    // SAFETY: std treats a closed standard stream as an empty one.
    unsafe { assert_eq!([libc::close(0), libc::close(1)], [0, 0]) };
    let results = way.run([1, 2, 3], |_, n| {
        let junk = [0xff_u8; 4096];
        // SAFETY: the buffer is that long.
        unsafe { libc::write(1, junk.as_ptr().cast(), junk.len()) };
        Ok(n)
    });
    assert_eq!(results.map(Result::unwrap), [1, 2, 3]);
    exercise(way);
}

fn the_host_has_left_its_directory_and_environment(way: Way) {
    let dir = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&dir).unwrap();
    drop(dir);
    // SAFETY: there is no other thread.
    unsafe { std::env::set_var("PATH", "") };
    exercise(way);
}

#[cfg(target_os = "linux")]
fn the_host_has_a_name_that_confuses_parsers(way: Way) {
    // SAFETY: the name ends in a NUL.
    unsafe { libc::prctl(libc::PR_SET_NAME, c"\xff) 1 2\nVmData: 0".as_ptr()) };
    exercise(way);
}

fn no_zombie_descriptor_or_mapping_is_left(way: Way) {
    let holdings = || {
        // SAFETY: this request takes no pointer.
        let open = (0..1024).filter(|&fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } != -1);
        let open: Vec<_> = open.collect();
        let maps = match cfg!(target_os = "linux") {
            true => std::fs::read_to_string("/proc/self/maps").unwrap(),
            false => String::new(),
        };
        (open, maps.matches(" rw-s ").count())
    };
    let before = holdings();
    exercise(way);
    assert_eq!(holdings(), before);
    assert_no_children();
}

pub fn cases() -> Vec<Case> {
    each_way![
        the_host_ignores_sigchld,
        the_host_reaps_every_child,
        the_host_blocks_every_signal,
        a_timer_of_the_hosts_interrupts_every_wait,
        the_host_has_closed_its_standard_input_and_output,
        the_host_has_left_its_directory_and_environment,
        #[cfg(target_os = "linux")]
        the_host_has_a_name_that_confuses_parsers,
        no_zombie_descriptor_or_mapping_is_left,
    ]
}
