//! What a `Check` accepts, and what it reports.

use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{env, fmt, io, process, thread};

use anyhow::Context as _;
use multi_assert::{AsError, Check, Matcher};

#[derive(Debug, PartialEq)]
struct Code(u8);

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {}", self.0)
    }
}

impl Error for Code {}

/// The message that `test` fails with, if it fails.
fn report(test: impl FnOnce(&Check)) -> Option<String> {
    let panic = catch_unwind(AssertUnwindSafe(|| test(&Check::new()))).err()?;
    Some(*panic.downcast().expect("the report is a String"))
}

/// Asserts that each kind of matcher finds `Code(7)` in `error`, and finds nothing else.
#[track_caller]
fn assert_finds_seven<E: AsError<Via>, Via>(error: E) {
    let result = Err::<(), E>(error);
    for (matcher, found) in [
        (Matcher::any(), true),
        ("de 7".into(), true),
        ("de 99".into(), false),
        (Matcher::value(Code(7)), true),
        (Matcher::value(Code(99)), false),
        (Matcher::of_type::<Code>(), true),
        (Matcher::of_type::<fmt::Error>(), false),
        (["de 99", "de 7"].into(), true),
        (["de 99", "de 98"].into(), false),
        (Matcher::one_of(Vec::<Matcher>::new()), false),
    ] {
        let wanted = matcher.to_string();
        let report = report(|check| check.err(&result, matcher));
        assert_eq!(report.is_none(), found, "{wanted}: {report:?}");
    }
}

#[test]
fn assertions_that_hold_report_nothing() {
    let report = report(|check| {
        check.equal(String::from("a"), "a");
        check.equal(check.ok("3".parse::<u8>()), 3);
        check.is_true(true);
    });
    assert_eq!(report, None);
}

#[test]
fn failures_are_reported_together_with_their_lines() {
    let (file, line) = (file!(), line!());
    let report = report(|check| {
        check.equal(1, 2);
        check.is_true(false);
        check.err(&Ok::<(), Code>(()), Matcher::any());
        check.err(&Err::<(), _>(Code(1)), ["a", "b"]);
    });
    let at = |offset| format!("  {file}:{}:15", line + offset);
    let wanted = r#"one of [an error containing "a", an error containing "b"]"#;
    let want = [
        "4 checks failed:".to_owned(),
        format!("{}: got 1, want 2", at(2)),
        format!("{}: got false, want true", at(3)),
        format!("{}: got Ok, want an error", at(4)),
        format!(r#"{}: got error "code 1", want {wanted}"#, at(5)),
    ];
    assert_eq!(report, Some(want.join("\n")));
}

#[test]
fn ok_stops_at_once_and_keeps_earlier_failures() {
    let mut went_on = false;
    let report = report(|check| {
        check.equal(1, 2);
        check.ok(Err::<(), _>(Code(7)));
        went_on = true;
    });
    let report = report.unwrap();
    assert!(!went_on);
    assert!(report.contains("got 1, want 2"), "{report}");
    assert!(report.ends_with("got Err(Code(7)), want Ok"), "{report}");
}

#[test]
fn another_panic_wins_and_the_failures_are_still_printed() {
    const CHILD: &str = "MULTI_ASSERT_CHILD";
    if env::var_os(CHILD).is_some() {
        let check = Check::new();
        check.equal(1, 2);
        panic!("something else");
    }
    // Only another process can see what this one prints, or survive its abort.
    let name = "another_panic_wins_and_the_failures_are_still_printed";
    let output = process::Command::new(env::current_exe().unwrap())
        .args(["--exact", name, "--nocapture"])
        .env(CHILD, "1")
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(101), "{stderr}");
    assert!(stderr.contains("something else"), "{stderr}");
    assert!(stderr.contains("got 1, want 2"), "{stderr}");
}

#[test]
fn threads_can_share_a_check() {
    let report = report(|check| {
        thread::scope(|scope| {
            for n in 0..4 {
                scope.spawn(move || check.equal(n, 0));
            }
        });
    });
    assert!(report.unwrap().starts_with("3 checks failed:"));
}

#[test]
fn standard_boxed_and_anyhow_errors_are_searched() {
    assert_finds_seven(Code(7));
    assert_finds_seven(Box::<dyn Error>::from(Code(7)));
    assert_finds_seven(Box::new(Code(7)) as Box<dyn Error + Send>);
    assert_finds_seven(Box::<dyn Error + Send + Sync>::from(Code(7)));
    assert_finds_seven(anyhow::Error::new(Code(7)));
}

#[test]
fn causes_are_searched() {
    assert_finds_seven(anyhow::Error::new(Code(7)).context("a").context("b"));
    assert_finds_seven(io::Error::other(Code(7)));
    let cause = anyhow::Error::new(Code(7)).context("a");
    assert_finds_seven(Arc::<dyn Error + Send + Sync>::from(Box::from(cause)));
}

#[test]
fn a_substring_may_span_an_error_and_its_source() {
    let result = Err::<(), _>(Code(7)).context("loading");
    assert_eq!(report(|check| check.err(&result, "loading: code")), None);
}

#[cfg(feature = "multi-core")]
mod groups {
    use super::*;
    use multi_core::{Errors, Recorder};

    /// Twenty other failures and then `last`, which `Errors` neither prints nor has as its source.
    fn errors_ending_in(last: impl Into<anyhow::Error>) -> Errors {
        let recorder = Recorder::new();
        (20..40).for_each(|code| recorder.record(io::Error::from_raw_os_error(code)));
        recorder.record(last);
        recorder.into_result().unwrap_err()
    }

    #[test]
    fn every_member_is_searched() {
        assert_finds_seven(errors_ending_in(Code(7)));
        assert_finds_seven(errors_ending_in(anyhow::Error::new(Code(7)).context("a")));
    }

    #[test]
    fn nested_and_wrapped_groups_are_searched() {
        assert_finds_seven(errors_ending_in(errors_ending_in(Code(7))));
        assert_finds_seven(anyhow::Error::new(errors_ending_in(Code(7))).context("a"));
    }

    #[test]
    fn a_member_is_reported_once() {
        let recorder = Recorder::new();
        recorder.record(Code(7));
        let report = report(|check| check.err(&recorder.into_result(), "other")).unwrap();
        assert!(report.contains(r#"got error "code 7", want"#), "{report}");
    }
}
