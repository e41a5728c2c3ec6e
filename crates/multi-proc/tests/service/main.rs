//! A pool as a service uses it.

#[cfg(target_os = "linux")]
mod sizing;

use multi_testkit::Suite;
use std::process::ExitCode;

fn main() -> ExitCode {
    multi_proc::init();
    let suite = Suite::new();
    #[cfg(target_os = "linux")]
    let suite = suite.module("sizing", sizing::cases());
    suite.run()
}
