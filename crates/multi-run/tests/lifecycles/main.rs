//! Each case has a process to itself, since many of them fork, take signals or lower limits.

mod actors;
#[path = "../../examples/server.rs"]
mod example;
mod forks;
mod processes;
#[cfg(target_os = "linux")]
mod refusals;
mod retry;
mod schedule;
mod server;
mod service;
mod signals;
mod support;
mod terminal;

use multi_testkit::Suite;

fn main() -> std::process::ExitCode {
    let suite = Suite::new()
        .module("actors", actors::all())
        .module("forks", forks::all())
        .module("processes", processes::all())
        .module("retry", retry::all())
        .module("schedule", schedule::all())
        .module("server", server::all())
        .module("service", service::all())
        .module("signals", signals::all())
        .module("terminal", terminal::all())
        // Cargo builds the example's own binary for some ways of running tests, but not for all.
        .program("server", example::main)
        .program("busy", signals::busy)
        .program("failing job", schedule::failing_job)
        .program("stuck", signals::stuck)
        .program("wrapped", terminal::wrapped)
        .program("wrapper", terminal::wrapper);
    #[cfg(target_os = "linux")]
    let suite = suite.module("refusals", refusals::all());
    suite.run()
}
