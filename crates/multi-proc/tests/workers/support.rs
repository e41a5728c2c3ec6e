//! What several modules of cases need.

use multi_proc::TaskError;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, io, ptr, thread};

pub const MB: usize = 1 << 20;
pub const BRIEF: Duration = Duration::from_millis(20);

/// Lowers this process's soft limit on `resource`.
pub fn set_limit(resource: i32, value: u64) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the calls write and read one `rlimit`.
    unsafe {
        assert_eq!(libc::getrlimit(resource as _, &mut limit), 0);
        limit.rlim_cur = value;
        assert_eq!(libc::setrlimit(resource as _, &limit), 0);
    }
}

/// Faults, as C code does that reads a null pointer.
#[inline(never)]
pub fn read_null() -> u8 {
    // SAFETY: a volatile read may be outside any allocation. Nothing is mapped there.
    unsafe { std::hint::black_box(ptr::without_provenance::<u8>(8)).read_volatile() }
}

pub fn set_handler(signal: i32, handler: extern "C" fn(i32)) {
    // SAFETY: the handler has the type that `signal` expects.
    unsafe { libc::signal(signal, handler as libc::sighandler_t) };
}

#[inline(never)]
pub fn hang() -> ! {
    loop {
        thread::sleep(Duration::from_secs(1));
    }
}

/// Dies of `number`, whatever handler the process has.
pub fn die_of(number: i32) -> ! {
    // SAFETY: the calls take no pointer.
    unsafe {
        libc::signal(number, libc::SIG_DFL);
        libc::raise(number);
    }
    hang()
}

/// Signals a process that the case has started.
pub fn signal(pid: u32, number: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::kill(pid.cast_signed(), number) }, 0);
}

/// A zombie counts as ended: in a container nobody may ever reap an orphan.
pub fn has_ended(pid: u32) -> bool {
    let state = if cfg!(target_os = "linux") {
        let stat = fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
        let stat = String::from_utf8_lossy(&stat);
        stat.rsplit(") ").next().unwrap_or_default().to_owned()
    } else {
        let ps = Command::new("ps")
            .args(["-o", "stat=", "-p", &pid.to_string()])
            .output();
        String::from_utf8(ps.unwrap().stdout).unwrap()
    };
    state.trim().is_empty() || state.trim().starts_with(['Z', 'X'])
}

#[track_caller]
pub fn assert_no_children() {
    // SAFETY: the pointer may be null.
    let found = unsafe { libc::waitpid(-1, ptr::null_mut(), libc::WNOHANG) };
    let error = io::Error::last_os_error().raw_os_error();
    assert_eq!((found, error), (-1, Some(libc::ECHILD)));
}

#[track_caller]
pub fn assert_says(error: &TaskError, words: &str) {
    let text = error.to_string();
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}

/// Leaves this process's id at `path`, for [`wait_for_pid`].
pub fn announce(path: &Path) {
    let draft = path.with_extension("draft");
    fs::write(&draft, std::process::id().to_string()).unwrap();
    fs::rename(draft, path).unwrap();
}

#[track_caller]
pub fn wait_for_pid(path: &Path) -> u32 {
    multi_testkit::eventually("a task has announced itself", || path.exists());
    fs::read_to_string(path).unwrap().parse().unwrap()
}
