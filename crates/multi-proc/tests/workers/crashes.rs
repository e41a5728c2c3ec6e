//! A process that dies costs its own task, and says how.

use crate::support::{assert_no_children, assert_says, die_of, hang, signal};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, cases};
use std::hint::black_box;
use std::process;

fn a_signal_is_named(way: Way) {
    let names = [
        (libc::SIGSEGV, "SIGSEGV"),
        (libc::SIGBUS, "SIGBUS"),
        (libc::SIGKILL, "SIGKILL"),
        (libc::SIGTERM, "SIGTERM"),
    ];
    for (signal, name) in names {
        let [before, bad, after] = way.run([0, signal, 0], |_, signal| match signal {
            0 => Ok(7),
            _ => die_of(signal),
        });
        assert_eq!((before.unwrap(), after.unwrap()), (7, 7));
        let error = bad.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Crashed { signal });
        assert_says(&error, &format!("killed by {name}"));
    }
    assert_no_children();
}

fn an_abort_is_a_crash(way: Way) {
    let error = way.one_fails(|_, bad| if bad { process::abort() } else { Ok(()) });
    assert_says(&error, "killed by SIGABRT");
}

fn a_stack_overflow_is_a_crash(way: Way) {
    fn dive(depth: u64) -> u64 {
        let frame = black_box([depth; 256]);
        if black_box(true) {
            dive(depth + 1) + frame[1]
        } else {
            0
        }
    }
    let error = way.one_fails(|_, bad| Ok(if bad { dive(0) } else { 0 }));
    assert!(matches!(error.kind(), ErrorKind::Crashed { .. }), "{error}");
}

fn an_exit_is_an_error_even_with_code_0(way: Way) {
    let task = |_: &Context, code: Option<i32>| code.map_or(Ok(7), |code| process::exit(code));
    let [zero, good, three] = way.run([Some(0), None, Some(3)], task);
    assert_eq!(good.unwrap(), 7);
    for (result, code) in [(zero, 0), (three, 3)] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Exited { code });
        assert_says(&error, &format!("exited with code {code}"));
    }
}

fn a_panic_keeps_its_message(way: Way) {
    let error = way.one_fails(|_, bad| if bad { panic!("no {}", 7) } else { Ok(()) });
    assert_eq!(error.kind(), ErrorKind::Panicked);
    assert_says(&error, "no 7");
}

fn a_task_that_closes_every_descriptor_still_answers(way: Way) {
    let results = way.run([1, 2, 3], |_, n| {
        for fd in 3..256 {
            // SAFETY: nothing that this process goes on to use owns a descriptor.
            unsafe { libc::close(fd) };
        }
        Ok(n)
    });
    assert_eq!(results.map(Result::unwrap), [1, 2, 3]);
}

fn a_copy_that_a_task_forks_gives_no_second_answer(way: Way) {
    let results = way.run([1, 2, 3], |_, n| {
        // SAFETY: the copy only returns, and the status pointer may be null.
        unsafe {
            match libc::fork() {
                0 => return Ok(0),
                copy => libc::waitpid(copy, std::ptr::null_mut(), 0),
            };
        }
        Ok(n)
    });
    assert_eq!(results.map(Result::unwrap), [1, 2, 3]);
}

fn a_kill_from_outside_names_the_task() {
    let pid = Counter::new();
    let mut values = Vec::new();
    let errors = Processes::new().scope(|g| {
        g.spawn(|_| Ok(1));
        values.extend(g.completed().map(|it| it.result.unwrap()));
        g.spawn_named("resize", |_| {
            pid.set(process::id() as usize);
            hang()
        });
        pid.wait_for(1);
        signal(pid.get() as u32, libc::SIGKILL);
    });
    assert_eq!(values, [1]);
    assert_eq!(
        errors.unwrap_err().first().to_string(),
        "task 1 \"resize\": killed by SIGKILL, probably because the system or its container ran out of memory"
    );
}

fn a_crash_cancels_the_group_while_its_owner_is_busy() {
    let errors = Processes::new().until(Until::FirstError).scope(|g| {
        g.spawn(|ctx| Ok(ctx.sleep(std::time::Duration::MAX)?));
        g.spawn(|_| process::abort());
        while !g.context().is_cancelled() {
            std::thread::yield_now();
        }
    });
    let errors = errors.unwrap_err();
    assert_eq!((errors.len(), errors.cancelled()), (1, 1));
    assert_says(errors.first(), "task 1: killed by SIGABRT");
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_signal_is_named,
        an_abort_is_a_crash,
        a_stack_overflow_is_a_crash,
        an_exit_is_an_error_even_with_code_0,
        a_panic_keeps_its_message,
        a_task_that_closes_every_descriptor_still_answers,
        a_copy_that_a_task_forks_gives_no_second_answer,
    ];
    all.extend(cases![
        a_kill_from_outside_names_the_task,
        a_crash_cancels_the_group_while_its_owner_is_busy,
    ]);
    all
}
