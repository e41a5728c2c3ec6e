//! The Rust blocks of the README and of each page in `docs/`, as doctests.

use std::env;
use std::process::{Command, ExitCode, Termination};

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));

/// Starts this executable again to run `program`, which must succeed and print the `expected` lines.
///
/// # Panics
///
/// If it does not.
pub fn assert_prints<T: Termination>(program: fn() -> T, expected: &str) {
    const IS_PROGRAM: &str = "MULTI_MANUAL_PROGRAM";
    if env::var_os(IS_PROGRAM).is_some() {
        return assert_eq!(program().report(), ExitCode::SUCCESS);
    }
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.env(IS_PROGRAM, "1").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim_end(), expected);
}
