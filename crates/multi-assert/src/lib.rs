//! Three soft assertions for tests.
//!
//! A failed assertion does not stop the test. A [`Check`] collects the failures, each with its file
//! and line, and fails the test with all of them when it drops.
//!
//! ```
//! use multi_assert::{Check, Matcher};
//! use std::num::ParseIntError;
//!
//! let check = Check::new();
//! let port: u16 = check.ok("8080".parse());
//! check.equal(port, 8080);
//! check.is_true(port > 1024);
//!
//! let too_big = "80800".parse::<u16>();
//! check.err(&too_big, "too large");
//! check.err(&too_big, Matcher::of_type::<ParseIntError>());
//! ```
//!
//! [`Check::err`] takes standard errors, `anyhow::Error` and `Box<dyn Error>`, and searches their
//! causes too. With the default feature `multi-core` it also searches every member of a group's
//! `Errors`, nested groups included. Without it the crate has no dependencies.

#![forbid(unsafe_code)]

mod causes;
mod check;
mod matcher;

pub use causes::AsError;
pub use check::Check;
pub use matcher::Matcher;
