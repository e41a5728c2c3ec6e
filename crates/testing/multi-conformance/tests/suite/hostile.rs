//! Values that panic when they are dropped or asked, and groups that are forgotten.

use crate::support::*;
use std::{fmt, mem, panic};

/// Panics when dropped.
#[derive(Debug)]
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("bomb");
    }
}

impl fmt::Display for Bomb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a bomb")
    }
}

impl std::error::Error for Bomb {}

/// A value that panics when dropped, but only once it has reached the process that waits.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
struct Parcel {
    owner: u32,
}

impl Drop for Parcel {
    fn drop(&mut self) {
        assert_ne!(self.owner, std::process::id(), "parcel bomb");
    }
}

fn a_capture_that_panics_when_dropped_fails_its_task_alone(backend: impl Subject) {
    let (group, bomb) = (backend.limit(1).group(), Bomb);
    group.spawn(move |_| Ok(size_of_val(&bomb)));
    group.spawn(|_| Ok(1));
    let results = briefs(group.completed().map(|it| it.result).collect());
    assert_eq!(results, [Err(ErrorKind::Panicked), Ok(1)]);
}

fn a_skipped_task_that_panics_when_dropped_has_that_as_its_outcome(backend: impl Subject) {
    let (group, bomb) = (backend.group(), Bomb);
    group.context().cancel();
    group.spawn(move |_| Ok(size_of_val(&bomb)));
    assert_eq!(
        group.wait().unwrap_err().to_string(),
        "task 0: panicked: bomb"
    );
}

fn skipped_items_that_panic_when_dropped_each_have_a_result(backend: impl Subject) {
    let parent = Context::new();
    parent.cancel();
    let results = backend
        .parent(&parent)
        .map((0..3).map(|_| Bomb), |_, _| Ok(0));
    assert_eq!(briefs(results), [Err(ErrorKind::Panicked); 3]);
}

fn a_panic_payload_that_panics_when_dropped_is_one_error(backend: impl Subject) {
    let result = backend.scope(|g| g.spawn(|_| panic::panic_any(Bomb)));
    assert_eq!(kinds(&result.unwrap_err()), [ErrorKind::Panicked]);
}

fn an_error_whose_source_panics_still_ends_its_task(backend: impl Subject) {
    #[derive(Debug)]
    struct Sourceless;
    impl fmt::Display for Sourceless {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("sourceless")
        }
    }
    impl std::error::Error for Sourceless {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            panic!("no source")
        }
    }
    let result = backend.scope(|g| g.spawn(|_| Err(Sourceless.into())));
    assert_eq!(result.map_err(|errors| errors.len()), Err(1));
}

fn values_that_panic_when_discarded_do_not_cost_the_errors(backend: impl Backend<Parcel>) {
    let owner = std::process::id();
    let result = backend.scope(|g| {
        (0..2).for_each(|_| g.spawn(move |_| Ok(Parcel { owner })));
        g.spawn(|_| bail!("the real error"));
    });
    Check::new().err(&result, "the real error");
}

fn values_that_panic_when_discarded_do_not_abort_an_unwinding_body(backend: impl Backend<Parcel>) {
    let owner = std::process::id();
    let result = multi_core::catch(|| {
        backend.scope(|g| {
            (0..2).for_each(|_| g.spawn(move |_| Ok(Parcel { owner })));
            g.wait_timeout(NEVER).unwrap();
            panic!("in the body");
        })
    });
    Check::new().err(&result, "in the body");
}

fn tolerated_errors_that_panic_when_discarded_do_not_cost_the_values(backend: impl Subject) {
    let result = backend.limit(1).until(Until::FirstSuccess).scope(|g| {
        (0..2).for_each(|_| g.spawn(|_| Err(Bomb.into())));
        g.spawn(|_| Ok(2));
    });
    assert_eq!(result.unwrap(), [2]);
}

fn a_callback_that_panics_does_not_stop_the_cancellation(backend: impl Subject) {
    let result = backend.until(Until::FirstError).scope(|g| {
        mem::forget(g.context().on_cancel(|| panic!("in a callback")));
        g.spawn(give_up);
        g.spawn(|_| bail!("cause"));
    });
    assert_eq!(result.unwrap_err().to_string(), "task 1: cause");
}

fn forgetting_a_group_is_harmless(backend: impl Subject) {
    let (group, go, ended) = (backend.group(), shared::<Flag>(), shared::<Flag>());
    group.spawn(move |_| {
        go.wait();
        ended.set();
        Ok(0)
    });
    mem::forget(group);
    go.set();
    ended.wait();
    assert_eq!(backend.scope(|g| g.spawn(|_| Ok(1))).unwrap(), [1]);
}

fn forgetting_the_iterator_of_outcomes_does_not_keep_a_scope_from_waiting(backend: impl Subject) {
    let go = shared();
    let values = backend.scope(|g| {
        g.spawn(|_| Ok(0));
        g.spawn(held(go, 1));
        let mut outcomes = g.completed();
        outcomes.next();
        mem::forget(outcomes);
        go.set();
    });
    assert_eq!(values.unwrap(), [1]);
}

fn large_and_over_aligned_captures_arrive_whole(backend: impl Subject) {
    #[repr(align(256))]
    struct Aligned(u8);
    let (aligned, large) = (Aligned(7), [1_usize; 1000]);
    let values = backend.scope(|g| {
        g.spawn(move |_| Ok((&raw const aligned).addr() % 256 + usize::from(aligned.0)));
        g.spawn(move |_| Ok(large.iter().sum()));
    });
    assert_eq!(values.unwrap(), [7, 1000]);
}

fn any_name_is_kept_whole(backend: impl Subject) {
    for name in ["", "nul\0inside", "two\nlines", &"é".repeat(5000)] {
        let errors = backend
            .scope(|g| g.spawn_named(name, |_| bail!("no")))
            .unwrap_err();
        assert_eq!(
            (errors.first().name(), kinds(&errors)),
            (Some(name), vec![ErrorKind::Failed])
        );
        assert_eq!(errors.to_string().lines().count(), 1);
    }
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        a_capture_that_panics_when_dropped_fails_its_task_alone,
        a_skipped_task_that_panics_when_dropped_has_that_as_its_outcome,
        skipped_items_that_panic_when_dropped_each_have_a_result,
        a_panic_payload_that_panics_when_dropped_is_one_error,
        an_error_whose_source_panics_still_ends_its_task,
        values_that_panic_when_discarded_do_not_cost_the_errors,
        values_that_panic_when_discarded_do_not_abort_an_unwinding_body,
        tolerated_errors_that_panic_when_discarded_do_not_cost_the_values,
        a_callback_that_panics_does_not_stop_the_cancellation,
        forgetting_a_group_is_harmless,
        forgetting_the_iterator_of_outcomes_does_not_keep_a_scope_from_waiting,
        large_and_over_aligned_captures_arrive_whole,
        any_name_is_kept_whole,
    ]
}
