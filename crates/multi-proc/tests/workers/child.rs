//! What a forked child sees of its parent, and what it must not do in the parent's name.

use crate::way::{Kind, Way};
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, Flag, Suite, cases, program};
use std::process;

fn output_of(name: &str) -> String {
    let output = program(name).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn print_from_c(text: &std::ffi::CStr) {
    // SAFETY: the format takes one string, which ends in a NUL.
    unsafe { libc::printf(c"%s".as_ptr(), text.as_ptr()) };
}

fn print_half_lines() {
    for kind in Kind::ALL {
        print!("a");
        print_from_c(c"b");
        let [result] = Way::new(kind).run([()], |_, ()| {
            print!("c");
            print_from_c(c"d");
            Ok(())
        });
        result.unwrap();
    }
}

fn half_a_line_appears_once_from_either_side() {
    let mut letters = output_of("print_half_lines").into_bytes();
    letters.sort_unstable();
    assert_eq!(letters, b"aaaabbbbccccdddd");
}

/// Opening standard error again puts it first in glibc's list of streams, where it is at the start.
fn write_to_c_files() {
    unsafe extern "C" {
        #[cfg_attr(target_os = "macos", link_name = "__stderrp")]
        static stderr: *mut libc::FILE;
    }
    for kind in Kind::ALL {
        let results = Way::new(kind).run([false, true], |_, reopen| {
            // SAFETY: the strings end in a NUL, and the streams are open.
            unsafe {
                let file = libc::fdopen(libc::dup(1), c"w".as_ptr());
                anyhow::ensure!(!file.is_null() && libc::fputs(c"x".as_ptr(), file) >= 0);
                if reopen {
                    libc::freopen(c"/dev/null".as_ptr(), c"w".as_ptr(), stderr);
                }
            }
            Ok(())
        });
        results.into_iter().for_each(Result::unwrap);
    }
}

fn what_a_task_leaves_in_a_c_file_is_written() {
    assert_eq!(output_of("write_to_c_files"), "x".repeat(8));
}

fn exit_in_a_task() {
    extern "C" fn clean_up() {
        print_from_c(c"cleaned up;");
    }
    // SAFETY: the handler only prints.
    unsafe { libc::atexit(clean_up) };
    let results = Processes::new().map([true, false], |_, exit| {
        // Only glibc lets the library get ahead of the handlers.
        if exit && cfg!(target_env = "gnu") {
            process::exit(3);
        }
        Ok(())
    });
    assert!(results[1].is_ok());
}

fn exit_handlers_run_in_the_parent_alone() {
    assert_eq!(output_of("exit_in_a_task"), "cleaned up;");
}

fn writes_to_captures_stay_in_the_child() {
    let mut data = vec![1, 2, 3];
    let sums = Processes::new().scope(|g| {
        g.spawn(|_| {
            data.push(4);
            Ok(data.iter().sum::<i32>())
        });
    });
    assert_eq!((sums.unwrap(), data), (vec![10], vec![1, 2, 3]));
}

fn a_captured_directory_lasts_as_long_as_its_task() {
    let (dir, spawned) = (tempfile::tempdir().unwrap(), Flag::new());
    let path = dir.path().to_owned();
    let seen = Processes::new().scope(|g| {
        g.spawn(|_| {
            // So that only the parent's copy can remove it.
            let dir = std::mem::ManuallyDrop::new(dir);
            spawned.wait();
            Ok(dir.path().exists())
        });
        spawned.set();
    });
    assert_eq!((seen.unwrap(), path.exists()), (vec![true], false));
}

fn a_panic_never_unwinds_into_the_parents_frames() {
    struct Counted(Counter);
    impl Drop for Counted {
        fn drop(&mut self) {
            self.0.increment();
        }
    }
    let local = Counted(Counter::new());
    let result: Result<Vec<()>, _> = Processes::new().scope(|g| g.spawn(|_| panic!("expected")));
    assert_eq!((result.unwrap_err().len(), local.0.get()), (1, 0));
}

pub fn add_programs(suite: Suite) -> Suite {
    suite
        .program("print_half_lines", print_half_lines)
        .program("write_to_c_files", write_to_c_files)
        .program("exit_in_a_task", exit_in_a_task)
}

pub fn cases() -> Vec<Case> {
    cases![
        half_a_line_appears_once_from_either_side,
        what_a_task_leaves_in_a_c_file_is_written,
        exit_handlers_run_in_the_parent_alone,
        writes_to_captures_stay_in_the_child,
        a_captured_directory_lasts_as_long_as_its_task,
        a_panic_never_unwinds_into_the_parents_frames,
    ]
}
