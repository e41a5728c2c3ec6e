//! A cancellation counts as giving up in the wrappers that hide it from a chain of causes.

use crate::support::*;
use multi_core::Cancelled;
use std::error::Error;
use std::io;

type Boxed = Box<dyn Error + Send + Sync>;

const WRAPPERS: [fn(Boxed) -> anyhow::Error; 6] = [
    |error| io::Error::other(error).into(),
    |error| anyhow!(io::Error::new(io::ErrorKind::Interrupted, error)).context("reading"),
    |error| io::Error::other(io::Error::other(error)).into(),
    anyhow::Error::from_boxed,
    |error| anyhow!(error).context("calling"),
    |error| anyhow::Error::from_boxed(io::Error::other(error).into()),
];

/// The errors of a group that is cancelled while its task runs, which then returns `error`.
fn cancelled_with(
    backend: &impl Subject,
    error: impl Fn(Cancelled) -> anyhow::Error + Sync,
) -> Errors {
    let running = Flag::new();
    let result = backend.scope(|g| {
        g.spawn(|context| {
            running.set();
            Err(error(context.sleep(NEVER).unwrap_err()))
        });
        running.wait();
        g.context().cancel();
    });
    result.unwrap_err()
}

fn a_wrapped_cancellation_is_giving_up(backend: impl Subject) {
    for wrap in WRAPPERS {
        let errors = cancelled_with(&backend, |cancelled| wrap(cancelled.into()));
        assert_eq!(
            (kinds(&errors), errors.cancelled()),
            (vec![ErrorKind::Cancelled], 1)
        );
    }
}

fn any_other_wrapped_error_is_a_failure(backend: impl Subject) {
    for wrap in WRAPPERS {
        let errors = cancelled_with(&backend, |_| wrap("cancelled".into()));
        assert_eq!(
            (kinds(&errors), errors.cancelled()),
            (vec![ErrorKind::Failed], 0)
        );
    }
}

fn a_wrapped_time_out_keeps_its_message_and_its_io_kind(backend: impl Subject) {
    let result = backend.task_timeout(MOMENT).scope(|g| {
        g.spawn(|context| Err(WRAPPERS[1](context.sleep(NEVER).unwrap_err().into())));
    });
    let errors = result.unwrap_err();
    assert_eq!(kinds(&errors), [ErrorKind::TimedOut]);
    assert_eq!(errors.to_string(), "task 0: reading: timed out");
    let kind = errors.find().map(io::Error::kind);
    assert_eq!(kind, Some(io::ErrorKind::Interrupted));
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        a_wrapped_cancellation_is_giving_up,
        any_other_wrapped_error_is_a_failure,
        a_wrapped_time_out_keeps_its_message_and_its_io_kind,
    ]
}
