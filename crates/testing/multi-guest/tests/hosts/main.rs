//! A pool inside a shared library, which Python, Node or a C program has loaded.

#[cfg(target_os = "linux")]
mod bad;
mod c;
mod interpreters;
mod scene;

use multi_testkit::Suite;
use std::process::ExitCode;

fn main() -> ExitCode {
    let suite = Suite::new()
        .module("loaded::c", c::cases())
        .module("loaded::interpreters", interpreters::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("loaded::bad", bad::cases());
    suite.run()
}
