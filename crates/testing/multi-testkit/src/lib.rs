//! A test harness that runs each case on the main thread of a fresh process.
//!
//! Forking is only safe in a process without other threads, which the standard harness cannot
//! offer. Here the test binary starts itself again for each case, and a watchdog fails a case that
//! hangs. The command line is libtest's, so `cargo test` and `cargo nextest` both work.
//!
//! Set `harness = false` on the `[[test]]` target, and write its `main`:
//!
//! ```no_run
//! use multi_testkit::{Suite, cases, program};
//!
//! fn a_program_can_be_run_and_watched() {
//!     let output = program("greet").output().unwrap();
//!     assert_eq!(output.stdout, b"hello\n");
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     Suite::new()
//!         .cases(cases![a_program_can_be_run_and_watched])
//!         .program("greet", || println!("hello"))
//!         .run()
//! }
//! ```
//!
//! Two cases run at once for each core, unless `--test-threads` gives another number.
//!
//! A case has 40 seconds unless [`Case::timeout`] says otherwise. For emulators and sanitizers,
//! `MULTI_TEST_TIME_FACTOR=10` gives every case ten times as long.

mod core_dumps;
#[cfg(target_os = "linux")]
mod refusal;
mod shared;
mod suite;
mod time;
mod watchdog;

pub use core_dumps::leave_no_core_dumps;
#[cfg(target_os = "linux")]
pub use refusal::NoNewThreads;
pub use shared::{Barrier, Counter, Flag};
pub use suite::{Case, Need, Suite, program, program_args};
pub use time::{eventually, scaled};
