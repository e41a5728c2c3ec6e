//! A pool inside a shared library, which Python, Node or a C program has loaded.

#[cfg(target_os = "linux")]
mod bad;
mod c;
mod interpreters;
mod scene;

use multi_testkit::{Need, Suite};
use std::process::ExitCode;

const SHARED: Need = (
    "a shared library that this machine's programs can load",
    || scene::guest().exists(),
);

fn main() -> ExitCode {
    let modules = [
        #[cfg(target_os = "linux")]
        ("bad", bad::cases()),
        ("c", c::cases()),
        ("interpreters", interpreters::cases()),
    ];
    let add = |suite: Suite, (name, cases): (_, Vec<multi_testkit::Case>)| {
        suite.module(name, cases.into_iter().map(|it| it.needs(SHARED)))
    };
    modules.into_iter().fold(Suite::new(), add).run()
}
