//! When a fork is refused, and when it must not be.

use crate::support::{assert_says, set_limit};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
#[cfg(target_os = "linux")]
use multi_testkit::Barrier;
use multi_testkit::{Case, Flag, cases};
use std::io::{self, Write};
use std::thread;

fn fork(backend: &Processes) -> Result<Vec<u8>, Errors> {
    backend.scope(|g| g.spawn(|_| Ok(writeln!(io::stdout()).map(|()| 7)?)))
}

/// Runs `work` while another thread takes the lock of standard output again and again.
fn beside_a_printer(work: impl FnOnce() + std::panic::UnwindSafe) {
    let (started, stop) = (Flag::new(), Flag::new());
    thread::scope(|s| {
        s.spawn(|| {
            started.set();
            while !stop.is_set() {
                print!("");
            }
        });
        started.wait();
        let result = std::panic::catch_unwind(work);
        stop.set();
        result.unwrap();
    });
}

fn another_thread_means_a_refusal_that_gives_the_ways_out() {
    beside_a_printer(|| {
        let errors = fork(&Processes::new()).unwrap_err();
        assert_eq!(errors.first().kind(), ErrorKind::NotStarted);
        for words in ["2 threads", "`Pool`", "`isolate`", "assume_fork_safe"] {
            assert_says(errors.first(), words);
        }
        for result in Processes::new().map(0..100, |_, n| Ok(n)) {
            assert_says(&result.unwrap_err(), "2 threads");
        }
    });
    assert_eq!(fork(&Processes::new()).unwrap(), [7]);
}

#[cfg(target_os = "linux")]
fn a_thread_that_is_vouched_for_does_not_stop_a_fork() {
    beside_a_printer(|| {
        // SAFETY: the other thread only prints, which on Linux the library allows for.
        let backend = unsafe { Processes::new().assume_fork_safe() };
        for _ in 0..50 {
            assert_eq!(fork(&backend).unwrap(), [7]);
        }
    });
}

fn threads_that_have_just_ended_do_not_stop_a_fork() {
    for _ in 0..100 {
        thread::scope(|s| (0..4).for_each(|_| drop(s.spawn(|| ()))));
        assert_eq!(fork(&Processes::new()).unwrap(), [7]);
    }
}

/// A small Mac allows each user about 1,300 processes in all.
#[cfg(target_os = "linux")]
fn a_thousand_live_tasks_fit_in_1024_descriptors() {
    set_limit(libc::RLIMIT_NOFILE as _, 1024);
    let barrier = &Barrier::new(1001);
    let values = Processes::new().scope(|g| {
        for n in 0..1000 {
            g.spawn(move |_| {
                barrier.wait();
                Ok(n)
            });
        }
        let files: io::Result<Vec<_>> = (0..900).map(|_| std::fs::File::open("/")).collect();
        barrier.wait();
        files.expect("the program keeps most of its descriptors");
    });
    assert_eq!(values.unwrap(), Vec::from_iter(0..1000));
}

/// In a large group the parent keeps several tasks' shared memory in one mapping.
#[cfg(target_os = "linux")]
fn a_task_in_a_large_group_shares_no_more_memory_than_the_first() {
    let barrier = &Barrier::new(40);
    let shared_bytes = |_: &Context| {
        barrier.wait();
        let mut bytes = 0;
        for line in std::fs::read_to_string("/proc/self/maps")?.lines() {
            if let Some((range, _)) = line.split_once(" rw-s ") {
                let (start, end) = range.split_once('-').unwrap();
                bytes += u64::from_str_radix(end, 16)? - u64::from_str_radix(start, 16)?;
            }
        }
        Ok(bytes)
    };
    let sizes = Processes::new()
        .scope(|g| (0..40).for_each(|_| g.spawn(shared_bytes)))
        .unwrap();
    assert!(sizes[0] > 0);
    assert_eq!(sizes, [sizes[0]; 40]);
}

fn tasks_run_with_no_descriptor_to_spare() {
    set_limit(libc::RLIMIT_NOFILE as _, 3);
    let results = Processes::new().map(0..4, |_, n| Ok(n));
    assert!(results.into_iter().map(Result::unwrap).eq(0..4));
}

pub fn cases() -> Vec<Case> {
    cases![
        another_thread_means_a_refusal_that_gives_the_ways_out,
        #[cfg(target_os = "linux")]
        a_thread_that_is_vouched_for_does_not_stop_a_fork,
        threads_that_have_just_ended_do_not_stop_a_fork,
        #[cfg(target_os = "linux")]
        a_thousand_live_tasks_fit_in_1024_descriptors,
        #[cfg(target_os = "linux")]
        a_task_in_a_large_group_shares_no_more_memory_than_the_first,
        tasks_run_with_no_descriptor_to_spare,
    ]
}
