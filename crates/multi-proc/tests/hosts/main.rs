//! `Processes` and `Pool` in the places where programs really run: under loaders and service
//! managers, after dropping root, beside other people's threads and handlers.
//!
//! A case is the host program itself, or starts this binary again as one. A case that needs root
//! or a tool is shown as ignored where that is missing.

#[cfg(target_os = "linux")]
mod container;
#[cfg(target_os = "linux")]
mod coverage;
mod descendants;
mod directories;
mod exits;
mod family;
mod host;
mod inheritance;
#[cfg(target_os = "linux")]
mod loaders;
mod output;
#[cfg(target_os = "linux")]
mod privileges;
mod signals;
#[allow(dead_code)]
#[path = "../workers/support.rs"]
mod support;
mod threads;
#[allow(dead_code)]
#[path = "../workers/way.rs"]
mod way;

use multi_testkit::Suite;
use std::process::ExitCode;

fn main() -> ExitCode {
    exits::before_init();
    if threads::wants_late_init() {
        return threads::init_inside_tokio_main();
    }
    multi_proc::init();
    #[cfg(target_os = "linux")]
    if loaders::is_loaded_program() {
        return loaders::loaded_program();
    }
    [
        #[cfg(target_os = "linux")]
        container::add,
        #[cfg(target_os = "linux")]
        coverage::add,
        descendants::add,
        directories::add,
        exits::add,
        inheritance::add,
        #[cfg(target_os = "linux")]
        loaders::add,
        output::add,
        #[cfg(target_os = "linux")]
        privileges::add,
        signals::add,
        threads::add,
    ]
    .into_iter()
    .fold(Suite::new(), |suite, add| add(suite))
    .run()
}
