//! Promise 8: a panic prints when it happens, and becomes its task's error.

use crate::support::*;
use std::panic;

fn a_panic_wakes_a_waiting_task_and_is_the_first_error(backend: impl Subject) {
    let running = shared();
    let result = backend.until(Until::FirstError).scope(|g| {
        g.spawn(count_and_give_up(running));
        running.wait_for(1);
        g.spawn_named("bad", |_| panic!("boom {}", running.get()));
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.equal(kinds(&errors), [ErrorKind::Panicked]);
    check.equal(errors.to_string(), "task 1 \"bad\": panicked: boom 1");
    check.equal(errors.cancelled(), 1);
}

fn the_programs_hook_sees_a_panic_once_and_before_anyone_waits(backend: impl Subject) {
    let (calls, usual) = (shared::<Counter>(), panic::take_hook());
    panic::set_hook(Box::new(move |info| {
        usual(info);
        calls.increment();
    }));
    let group = backend.group();
    group.spawn(|_| panic!("boom"));
    calls.wait_for(1);
    assert_eq!((group.wait().unwrap_err().len(), calls.get()), (1, 1));
}

fn a_payload_that_is_no_string_is_still_an_error(backend: impl Subject) {
    let result = backend.scope(|g| g.spawn(|_| panic::panic_any(7)));
    Check::new().err(
        &result,
        "task 0: panicked with a value that is not a string",
    );
}

fn a_panic_gives_its_place_to_the_next_task(backend: impl Subject) {
    let group = backend.limit(1).without_queue().group();
    group.spawn(|_| panic!("boom"));
    group.spawn(|_| Ok(1));
    let results = briefs(group.completed().map(|it| it.result).collect());
    assert_eq!(results, [Err(ErrorKind::Panicked), Ok(1)]);
}

fn a_group_works_while_its_owner_unwinds(backend: impl Subject) {
    struct Cleanup<'a, B: Subject>(B, &'a mut Vec<usize>);
    impl<B: Subject> Drop for Cleanup<'_, B> {
        fn drop(&mut self) {
            self.1
                .extend(self.0.scope(|g| g.spawn(|_| Ok(1))).into_iter().flatten());
        }
    }
    let mut values = Vec::new();
    let unwound = multi_core::catch(|| {
        let _cleanup = Cleanup(backend, &mut values);
        panic!("boom");
    });
    assert_eq!((unwound.is_err(), values), (true, vec![1]));
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        a_panic_wakes_a_waiting_task_and_is_the_first_error,
        the_programs_hook_sees_a_panic_once_and_before_anyone_waits,
        a_payload_that_is_no_string_is_still_an_error,
        a_panic_gives_its_place_to_the_next_task,
        a_group_works_while_its_owner_unwinds,
    ]
}
