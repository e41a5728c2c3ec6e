//! The tests that every backend must pass.
//!
//! `tests/suite` holds the behaviour, written once against the traits. This library holds only the
//! programs that must not compile.

#[cfg(doctest)]
mod must_not_compile;
