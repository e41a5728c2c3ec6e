use std::fmt::{Arguments, Debug};
use std::panic::Location;
use std::sync::{Mutex, PoisonError};

use crate::causes::{self, AsError};
use crate::matcher::Matcher;

/// Collects failed assertions, and fails the test with all of them when it drops.
///
/// Threads may share one by reference. A forked process has only a copy, whose failures never
/// reach the test: return values from the process and check them in the parent.
///
/// # Panics
///
/// Dropping it panics if an assertion failed. If the thread is already panicking, it prints the
/// failures to standard error instead.
///
/// ```should_panic
/// let check = multi_assert::Check::new();
/// check.equal(2 + 2, 5);
/// check.is_true("multi".is_empty()); // Still runs, and both are reported.
/// ```
#[derive(Debug, Default)]
#[must_use = "a `Check` does nothing until assertions are made on it"]
pub struct Check {
    failures: Mutex<Vec<String>>,
}

impl Check {
    /// Starts with no failures.
    pub fn new() -> Self {
        Self::default()
    }

    /// Records a failure unless `got == want`.
    #[track_caller]
    pub fn equal<G: PartialEq<W> + Debug, W: Debug>(&self, got: G, want: W) {
        if got != want {
            self.fail(format_args!("got {got:?}, want {want:?}"));
        }
    }

    /// Records a failure unless `condition` holds.
    #[track_caller]
    pub fn is_true(&self, condition: bool) {
        if !condition {
            self.fail(format_args!("got false, want true"));
        }
    }

    /// Records a failure unless `result` is an error that `matcher` accepts.
    ///
    /// `matcher` is a [`Matcher`], a string to find in the message, or an array of either, of
    /// which any one must match.
    #[track_caller]
    pub fn err<T, E: AsError<Via>, Via>(&self, result: &Result<T, E>, matcher: impl Into<Matcher>) {
        let matcher = matcher.into();
        match result.as_ref().map_err(AsError::as_error) {
            Ok(_) => self.fail(format_args!("got Ok, want {matcher}")),
            Err(error) if matcher.accepts(error) => {}
            Err(error) => {
                let message = causes::full_message(error);
                self.fail(format_args!("got error {message:?}, want {matcher}"));
            }
        }
    }

    /// Returns the value in `result`.
    ///
    /// # Panics
    ///
    /// At once if `result` is an error, since the test has no value to go on with. The message
    /// lists the earlier failures too.
    #[track_caller]
    pub fn ok<T, E: Debug>(&self, result: Result<T, E>) -> T {
        match result {
            Ok(value) => return value,
            Err(error) => self.fail(format_args!("got Err({error:?}), want Ok")),
        }
        panic!("{}", self.take_report().unwrap_or_default())
    }

    #[track_caller]
    fn fail(&self, what: Arguments<'_>) {
        // Formatting runs the caller's `Debug` code, so it must happen outside the lock.
        let failure = format!("{}: {what}", Location::caller());
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        failures.push(failure);
    }

    fn take_report(&self) -> Option<String> {
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        let failures = std::mem::take(&mut *failures);
        let count = failures.len();
        let noun = if count == 1 { "check" } else { "checks" };
        (count > 0).then(|| format!("{count} {noun} failed:\n  {}", failures.join("\n  ")))
    }
}

impl Drop for Check {
    fn drop(&mut self) {
        match self.take_report() {
            None => {}
            // A second panic would abort the whole test binary.
            Some(report) if std::thread::panicking() => eprintln!("{report}"),
            Some(report) => panic!("{report}"),
        }
    }
}
