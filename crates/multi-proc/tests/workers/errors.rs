//! What is left of an error when it has crossed to the parent.

use crate::support::{BRIEF, assert_says, hang};
use crate::way::{Way, each_way};
use anyhow::Context as _;
use multi_assert::Check;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use std::{fmt, fs, io};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct BadLine(u32);

impl fmt::Display for BadLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} is bad", self.0)
    }
}

impl std::error::Error for BadLine {}

fn parse(_: &multi_proc::Context, bad: bool) -> anyhow::Result<()> {
    if bad {
        Err(BadLine(7)).context("parsing")
    } else {
        Ok(())
    }
}

fn an_io_error_keeps_its_chain_kind_and_code(way: Way) {
    let error = way.one_fails(|_, bad| {
        let path = if bad { "/no/such/file" } else { "/dev/null" };
        fs::read(path).context("reading").context("loading")
    });
    let check = Check::new();
    check.equal(error.kind(), ErrorKind::Failed);
    let io = error.downcast_ref::<io::Error>().unwrap();
    check.equal(io.kind(), io::ErrorKind::NotFound);
    check.equal(io.raw_os_error(), Some(libc::ENOENT));
    assert_says(&error, "loading: reading: No such file");
}

fn an_unknown_type_keeps_only_its_message(way: Way) {
    let error = way.one_fails(parse);
    assert_says(&error, "parsing: line 7 is bad");
    assert_eq!(error.downcast_ref::<BadLine>(), None);
}

fn a_carried_type_comes_back_whole(way: Way) {
    let error = way.carry_error::<BadLine>().one_fails(parse);
    assert_says(&error, "parsing: line 7 is bad");
    assert_eq!(error.downcast_ref(), Some(&BadLine(7)));
}

fn a_carried_type_may_have_a_tag(way: Way) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "code")]
    enum ApiError {
        NotFound { id: u32 },
    }
    impl fmt::Display for ApiError {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("not found")
        }
    }
    impl std::error::Error for ApiError {}
    let way = way.carry_error::<ApiError>();
    let [result] = way.run([7], |_, id| Err::<(), _>(ApiError::NotFound { id }.into()));
    let error = result.unwrap_err();
    assert_eq!(error.downcast_ref(), Some(&ApiError::NotFound { id: 7 }));
}

fn a_chain_of_1100_causes_keeps_them_all(way: Way) {
    fn long_chain() -> anyhow::Error {
        let root = anyhow::Error::new(io::Error::from_raw_os_error(libc::ENOENT));
        (0..1100).fold(root, |error, step| error.context(format!("step {step}")))
    }
    let [result] = way.run([()], |_, ()| Err::<(), _>(long_chain()));
    let error = result.unwrap_err();
    assert!(error.to_string().ends_with(&format!("{:#}", long_chain())));
    assert!(anyhow::Error::new(error).root_cause().is::<io::Error>());
}

fn an_error_passes_through_44_groups_once() {
    fn nest(depth: usize) -> anyhow::Result<()> {
        if depth == 0 {
            return Err(io::Error::from_raw_os_error(libc::ENOENT).into());
        }
        Processes::new().scope(|g| {
            g.spawn(move |_| nest(depth - 1));
        })?;
        Ok(())
    }
    let (error, root) = (nest(44).unwrap_err(), nest(0).unwrap_err().to_string());
    assert_eq!(error.to_string(), "task 0: ".repeat(44) + &root);
    assert!(error.root_cause().is::<io::Error>());
    assert!(format!("{error:?}").matches(&root).count() <= 44);
}

fn a_panic_says_where_it_was(way: Way) {
    let [own, passed_on] = way.run([false, true], |_, on_thread| {
        let check = || assert_eq!(line!(), 0);
        match on_thread {
            true => std::panic::resume_unwind(std::thread::spawn(check).join().unwrap_err()),
            false => check(),
        }
        Ok(())
    });
    let place = format!("location: \"{}:{}:", file!(), line!() - 7);
    for error in [own.unwrap_err(), passed_on.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert!(format!("{error:?}").contains(&place), "{error:?}");
    }
}

fn a_task_that_ignores_its_callers_deadline_has_timed_out(way: Way) {
    let way = way.grace(Duration::ZERO);
    // The deadline can pass before the task has started, and then it is skipped, and not killed.
    let mut timeouts = (0..).map(|doubled| BRIEF * (1 << doubled));
    let killed = timeouts.find_map(|timeout| {
        let ctx = Context::new().with_timeout(timeout);
        let [result] = way.run_under(&ctx, [()], |_, ()| -> anyhow::Result<()> { hang() });
        let error = result.unwrap_err();
        (!error.to_string().ends_with("timed out")).then_some(error)
    });
    let killed = killed.unwrap();
    assert_eq!(killed.kind(), ErrorKind::TimedOut);
    assert_says(&killed, "timed out, and was killed at once");
}

fn a_sigkill_from_outside_names_its_likely_cause(way: Way) {
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> {
        crate::support::die_of(libc::SIGKILL)
    });
    assert_says(&result.unwrap_err(), "ran out of memory");
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![
        an_io_error_keeps_its_chain_kind_and_code,
        an_unknown_type_keeps_only_its_message,
        a_carried_type_comes_back_whole,
        a_carried_type_may_have_a_tag,
        a_chain_of_1100_causes_keeps_them_all,
        a_panic_says_where_it_was,
        a_task_that_ignores_its_callers_deadline_has_timed_out,
        a_sigkill_from_outside_names_its_likely_cause,
    ];
    cases.extend(cases![an_error_passes_through_44_groups_once]);
    cases
}
