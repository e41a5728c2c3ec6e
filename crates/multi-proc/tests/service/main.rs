//! A pool as a service uses it.

mod blocking_wakers;
mod calls;
mod closed_pipes;
mod endless_maps;
mod executors;
mod failed_starts;
mod fair_shares;
mod fork_each_call;
mod gate;
mod large_pools;
#[cfg(feature = "log")]
mod logs;
mod options;
mod queue;
mod shutdown;
#[cfg(target_os = "linux")]
mod sizing;
mod state;
mod streaming;
#[allow(dead_code, reason = "the other suite uses the rest")]
#[path = "../workers/support.rs"]
mod support;
#[cfg(target_os = "linux")]
mod wake_ups;
mod wakers;

use multi_testkit::Suite;
use std::process::ExitCode;

fn main() -> ExitCode {
    large_pools::before_init();
    options::before_init();
    multi_proc::init();
    let suite = Suite::new()
        .module("blocking_wakers", blocking_wakers::cases())
        .module("calls", calls::cases())
        .module("closed_pipes", closed_pipes::cases())
        .module("endless_maps", endless_maps::cases())
        .module("executors", executors::cases())
        .module("failed_starts", failed_starts::cases())
        .module("fair_shares", fair_shares::cases())
        .module("fork_each_call", fork_each_call::cases())
        .module("large_pools", large_pools::cases())
        .module("options", options::cases())
        .module("queue", queue::cases())
        .module("shutdown", shutdown::cases())
        .module("state", state::cases())
        .module("streaming", streaming::cases())
        .module("wakers", wakers::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("sizing", sizing::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("wake_ups", wake_ups::cases());
    #[cfg(feature = "log")]
    let suite = suite.module("logs", logs::cases());
    suite.run()
}
