//! The options as Linux reports them.

use crate::{assert_refused, seen_on};
use multi_pthread::prelude::*;
use multi_testkit::{Case, cases};
use std::mem;

/// The sizes of this thread's stack and guard.
fn sizes() -> (usize, usize) {
    let (mut stack, mut guard) = (0, 0);
    // SAFETY: the first call initialises the attributes, and the others write only to the locals.
    unsafe {
        let mut attributes = mem::zeroed();
        assert_eq!(
            libc::pthread_getattr_np(libc::pthread_self(), &mut attributes),
            0
        );
        libc::pthread_attr_getstacksize(&attributes, &mut stack);
        libc::pthread_attr_getguardsize(&attributes, &mut guard);
        libc::pthread_attr_destroy(&mut attributes);
    }
    (stack, guard)
}

fn allowed_cpus() -> Vec<usize> {
    // SAFETY: zeros are an empty set, the call writes at most its size, and each index lies in it.
    unsafe {
        let mut set = mem::zeroed();
        assert_eq!(libc::sched_getaffinity(0, size_of_val(&set), &mut set), 0);
        Vec::from_iter((0..size_of_val(&set) * 8).filter(|&cpu| libc::CPU_ISSET(cpu, &set)))
    }
}

fn nice() -> i32 {
    // SAFETY: the call takes no pointer.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}

fn the_stack_is_two_mebibytes_unless_it_is_set() {
    // Smallest first, since glibc reuses a stack that is large enough.
    for (backend, bytes) in [
        (Pthreads::new().stack_size(256 << 10), 256 << 10),
        (Pthreads::new(), 2 << 20),
    ] {
        let (stack, _) = seen_on(&backend, sizes);
        assert!(stack.abs_diff(bytes) <= 64 << 10, "{stack} for {bytes}");
    }
}

fn the_guard_is_rounded_up_to_whole_pages() {
    assert_eq!(
        seen_on(&Pthreads::new().guard_size((1 << 20) - 1), sizes).1,
        1 << 20
    );
}

fn threads_are_pinned_in_turn_and_the_caller_is_not() {
    let cpus = allowed_cpus();
    let backend = Pthreads::new().limit(1).pin_to(cpus.clone());
    let seen = backend.scope(|g| (0..cpus.len() * 2).for_each(|_| g.spawn(|_| Ok(allowed_cpus()))));
    assert_eq!(
        seen.unwrap(),
        Vec::from_iter(cpus.repeat(2).into_iter().map(|cpu| vec![cpu]))
    );
    assert_eq!(allowed_cpus(), cpus);
}

fn one_bad_cpu_costs_only_the_tasks_whose_turn_it_is() {
    let group = Pthreads::new().pin_to([allowed_cpus()[0], 60_000]).group();
    (0..4).for_each(|_| group.spawn(|_| Ok(())));
    let mut refused = Vec::from_iter(group.wait().unwrap_err().iter().map(TaskError::index));
    refused.sort_unstable();
    assert_eq!(refused, [1, 3]);
}

fn a_priority_is_the_tasks_alone() {
    let before = nice();
    assert_eq!(seen_on(&Pthreads::new().priority(19), nice), 19);
    assert_eq!((nice(), seen_on(&Pthreads::new(), nice)), (before, before));
}

fn a_priority_that_needs_a_privilege_is_refused_by_name() {
    let none = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the calls read only `none`, and change only this case's own process.
    unsafe {
        assert_eq!(libc::setrlimit(libc::RLIMIT_NICE, &none), 0);
        assert!(libc::getuid() != 0 || libc::setuid(65534) == 0);
    }
    assert_refused(
        &Pthreads::new().priority(-20),
        "the OS refused priority(-20)",
    );
}

pub fn cases() -> Vec<Case> {
    cases![
        the_stack_is_two_mebibytes_unless_it_is_set,
        the_guard_is_rounded_up_to_whole_pages,
        threads_are_pinned_in_turn_and_the_caller_is_not,
        one_bad_cpu_costs_only_the_tasks_whose_turn_it_is,
        a_priority_is_the_tasks_alone,
        a_priority_that_needs_a_privilege_is_refused_by_name,
    ]
}
