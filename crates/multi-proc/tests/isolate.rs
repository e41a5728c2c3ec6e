//! How an ordinary `#[test]` runs code that may crash, and how it forks.

use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};

#[test]
fn a_test_can_expect_a_crash() {
    let result = isolate((), |_, ()| -> anyhow::Result<()> { std::process::abort() });
    let signal = libc::SIGABRT;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Crashed { signal });
}

#[test]
fn a_test_can_see_what_a_crash_has_printed() {
    let crash = |_: &Context, ()| -> anyhow::Result<()> {
        eprintln!("last words");
        std::process::abort()
    };
    let result = Pool::builder().capture_output(1024).isolate((), crash);
    assert!(
        result
            .unwrap_err()
            .output()
            .unwrap()
            .starts_with("last words")
    );
}

#[test]
fn a_test_can_fork_inside_isolate() {
    let squares = isolate(vec![1, 2, 3], |_, numbers: Vec<u32>| {
        Ok(Processes::new().scope(|g| {
            for n in &numbers {
                g.spawn(move |_| Ok(n * n));
            }
        })?)
    });
    assert_eq!(squares.unwrap(), [1, 4, 9]);
}

#[test]
fn a_failed_assertion_comes_back_with_its_message() {
    let result = isolate(2, |_, n: u32| {
        assert_eq!(n, 3, "the count is off");
        Ok(())
    });
    assert!(result.unwrap_err().to_string().contains("the count is off"));
}

#[test]
fn a_test_can_keep_a_pool() {
    let doubled = Pool::new(2)
        .unwrap()
        .map(&Context::new(), 0..4, |_, n: u32| Ok(n * 2));
    assert!(doubled.into_iter().map(Result::unwrap).eq([0, 2, 4, 6]));
}
