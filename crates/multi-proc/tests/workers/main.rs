//! `Processes` and `Pool`. Each case has a fresh process to itself, so it can fork.

#[cfg(feature = "backtrace")]
mod backtraces;
mod child;
mod context;
mod crashes;
mod errors;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod faulty;
mod forking;
mod full_stdout;
mod guest;
mod limits;
mod maps;
mod memory;
mod output;
mod parent;
mod passing;
mod pool;
mod pool_sharing;
mod pool_start;
mod slow_values;
#[cfg(target_os = "linux")]
mod stray;
mod support;
mod task_thread;
mod values;
mod way;

use multi_testkit::Suite;
use std::process::ExitCode;

fn main() -> ExitCode {
    pool_start::before_init();
    multi_proc::init();
    let suite = Suite::new()
        .module("child", child::cases())
        .module("context", context::cases())
        .module("crashes", crashes::cases())
        .module("errors", errors::cases())
        .module("forking", forking::cases())
        .module("full_stdout", full_stdout::cases())
        .module("guest", guest::cases())
        .module("limits", limits::cases())
        .module("maps", maps::cases())
        .module("memory", memory::cases())
        .module("output", output::cases())
        .module("parent", parent::cases())
        .module("passing", passing::cases())
        .module("pool", pool::cases())
        .module("pool_sharing", pool_sharing::cases())
        .module("pool_start", pool_start::cases())
        .module("slow_values", slow_values::cases())
        .module("task_thread", task_thread::cases())
        .module("values", values::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("stray", stray::cases());
    #[cfg(feature = "backtrace")]
    let suite = backtraces::add_programs(suite.module("backtraces", backtraces::cases()));
    [
        child::add_programs,
        memory::add_programs,
        output::add_programs,
        parent::add_programs,
        pool_start::add_programs,
        task_thread::add_programs,
    ]
    .into_iter()
    .fold(suite, |suite, add| add(suite))
    .run()
}
