//! `RunCommand`, with real commands. Each case has a process to itself.

mod backends;
#[expect(dead_code, reason = "its `main` would read the harness's arguments")]
#[path = "../../examples/commands.rs"]
mod example;
mod host;
mod running;
mod stopping;
mod support;
mod terminal;

use multi_testkit::{Suite, program_args};

fn main() -> std::process::ExitCode {
    Suite::new()
        .module("backends", backends::all())
        .module("host", host::all())
        .module("running", running::all())
        .module("stopping", stopping::all())
        .module("terminal", terminal::all())
        .program("job", terminal::job)
        .program("shell", terminal::shell)
        .program("example", || example::run(program_args()))
        .program("cat", running::cat)
        .program("escape", stopping::escape)
        .run()
}
