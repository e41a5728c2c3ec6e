//! `Errors`, `TaskError`, `Recorder` and `catch`.

use anyhow::{anyhow, bail};
use multi_core::{Recorder, StillRunning, catch};
use multi_thread::prelude::*;
use std::error::Error;
use std::num::ParseIntError;
use std::sync::mpsc;
use std::{fmt, io, thread};

/// The errors of tasks that fail with `errors`, one after another.
fn failing(errors: impl IntoIterator<Item = anyhow::Error>) -> Errors {
    let group = Backend::<()>::group(&Threads::new().limit(1));
    errors
        .into_iter()
        .for_each(|error| group.spawn(|_| Err(error)));
    group.wait().unwrap_err()
}

fn not_a_number(text: &str) -> ParseIntError {
    text.parse::<u8>().unwrap_err()
}

#[test]
fn the_error_types_can_go_into_any_other_error() {
    fn boxed(error: impl Error + Send + Sync + 'static) -> String {
        anyhow::Error::new(error).to_string()
    }
    let errors = failing([anyhow!("no")]);
    assert_eq!(
        [boxed(errors.first().clone()), boxed(errors)],
        ["task 0: no"; 2]
    );
    let _: fn(StillRunning) -> String = boxed;
}

#[test]
fn errors_iterate_in_the_order_in_which_they_happened() {
    let errors = failing([anyhow!("a"), anyhow!("b")]);
    assert_eq!((errors.len(), errors.first().index()), (2, 0));
    assert!((&errors).into_iter().map(TaskError::index).eq([0, 1]));
    assert!(
        errors
            .into_iter()
            .map(|it| it.to_string())
            .eq(["task 0: a", "task 1: b"])
    );
}

#[test]
fn many_failures_print_ten_lines_and_a_count() {
    let some = |count| failing((0..count).map(|_| anyhow!("no")));
    assert!(some(10).to_string().ends_with("\ntask 9: no"));
    let many = some(2000);
    assert!(many.to_string().ends_with("\ntask 9: no\nand 1990 more"));
    assert!(format!("{many:?}").len() < 1000);
}

#[test]
fn a_failure_takes_one_line_of_bounded_length() {
    let text = failing([anyhow!("two\n  lines"), anyhow!("é".repeat(5000))]).to_string();
    let (first, second) = text.split_once('\n').unwrap();
    assert_eq!(first, "task 0: two; lines");
    assert!(second.ends_with("é...") && second.chars().count() == 1003);
}

#[test]
fn a_search_sees_causes_attached_values_and_every_member_of_a_nested_group() {
    let inner = failing([
        anyhow!("plain"),
        anyhow!(not_a_number("")).context("parsing"),
    ]);
    let errors = failing([
        anyhow!("cause").context(fmt::Error).context("outer"),
        anyhow!(inner).context("nested"),
        not_a_number("x").into(),
    ]);
    assert_eq!(errors.find(), Some(&not_a_number("")));
    assert_eq!(
        ["", "x", "256"].map(|it| errors.contains(&not_a_number(it))),
        [true, true, false]
    );
    assert!(errors.contains(&fmt::Error) && errors.find::<io::Error>().is_none());
    assert_eq!(errors.first().downcast_ref(), Some(&fmt::Error));
    assert_eq!(errors.first().downcast_ref::<ParseIntError>(), None);
}

#[test]
fn sources_lead_to_the_tasks_own_error() {
    let error = anyhow!(failing([anyhow!(fmt::Error).context("writing")]));
    assert!(error.root_cause().is::<fmt::Error>());
}

#[test]
fn a_task_that_passes_on_a_real_inner_failure_has_not_given_up() {
    let result = Backend::<()>::scope(&Threads::new(), |g| {
        g.spawn(move |_| {
            g.context().cancel();
            bail!(failing([anyhow!("real")]))
        });
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (errors.first().kind(), errors.cancelled()),
        (ErrorKind::Failed, 0)
    );
}

#[test]
fn catch_gives_the_value_or_the_panics_message() {
    assert_eq!(catch(|| 7).unwrap(), 7);
    let error = catch(|| panic!("boom {}", std::hint::black_box(1))).unwrap_err();
    assert_eq!(error.to_string(), "panicked: boom 1");
    assert_eq!(
        (error.kind(), error.index(), error.name()),
        (ErrorKind::Panicked, usize::MAX, None)
    );
}

#[test]
fn an_empty_recorder_is_ok() {
    let recorder = Recorder::new();
    assert_eq!(recorder.check("7".parse::<u8>()), Some(7));
    assert!(recorder.is_empty() && recorder.errors().is_empty());
    assert_eq!(recorder.aggregate(|_| "joined"), Ok(()));
    assert!(recorder.into_result().is_ok());
}

#[test]
fn a_recorder_gives_its_errors_back_in_every_form() {
    let recorder = Recorder::new();
    recorder.record(anyhow!("cause").context("first"));
    assert_eq!(recorder.check("x".parse::<u8>()), None);
    let messages = ["first: cause", "invalid digit found in string"];
    assert_eq!(recorder.messages(), messages);
    assert_eq!(
        recorder.errors()[1].downcast_ref(),
        Some(&not_a_number("x"))
    );
    assert_eq!(recorder.aggregate(|all| all.len()), Err(2));
    assert_eq!(
        recorder.into_result().unwrap_err().to_string(),
        messages.join("\n")
    );
}

#[test]
fn a_recorder_loses_nothing_to_racing_threads() {
    let (overflow, rest) = mpsc::channel();
    let (all, first) = (
        Recorder::new(),
        Recorder::first(move |it| overflow.send(it).unwrap()),
    );
    thread::scope(|s| {
        for _ in 0..4 {
            s.spawn(|| {
                (0..100).for_each(|_| [&all, &first].iter().for_each(|it| it.record(fmt::Error)))
            });
        }
    });
    assert_eq!(
        (all.len(), first.len(), rest.try_iter().count()),
        (400, 1, 399)
    );
}

#[test]
fn a_recorder_keeps_the_kind_of_a_task_error() {
    let (recorder, panicked) = (Recorder::new(), || catch(|| panic!("boom")).unwrap_err());
    recorder.record(panicked());
    recorder.record(anyhow!(panicked()).context("loading"));
    recorder.record(fmt::Error);
    let kinds = Vec::from_iter(recorder.errors().iter().map(TaskError::kind));
    assert_eq!(
        kinds,
        [ErrorKind::Panicked, ErrorKind::Panicked, ErrorKind::Failed]
    );
    assert_eq!(
        recorder.messages()[..2],
        ["panicked: boom", "loading: panicked: boom"]
    );
}
