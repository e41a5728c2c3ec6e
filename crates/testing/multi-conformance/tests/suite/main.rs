//! One suite, written against the traits and run on every backend.
//!
//! A case is named `topic::sentence::backend`, so `cargo test -p multi-conformance ::pthreads`
//! runs one backend. Each runs in a process of its own, which may fork.

#[macro_use]
mod support;
#[macro_use]
mod mappers;

mod callbacks;
mod cancellation;
mod deadlines;
mod gate;
mod host;
mod hostile;
mod lifetime;
mod limits;
mod map;
mod map_stopping;
mod memory;
mod nesting;
mod outcomes;
mod panics;
mod read_ahead;
#[cfg(target_os = "linux")]
mod refusal;
mod sharing;
mod stream;
mod stream_stopping;
#[cfg(target_os = "linux")]
mod thread_settings;
mod until;
mod waiting;
#[cfg(target_os = "linux")]
mod wake_ups;
mod wrapped_errors;

fn main() -> std::process::ExitCode {
    let suite = host::add_programs(multi_testkit::Suite::new());
    #[cfg(target_os = "linux")]
    let suite = suite.module("refusal", refusal::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("thread_settings", thread_settings::cases());
    #[cfg(target_os = "linux")]
    let suite = suite.module("wake_ups", wake_ups::cases());
    suite
        .module("callbacks", callbacks::cases())
        .module("cancellation", cancellation::cases())
        .module("deadlines", deadlines::cases())
        .module("gate", gate::cases())
        .module("host", host::cases())
        .module("hostile", hostile::cases())
        .module("lifetime", lifetime::cases())
        .module("limits", limits::cases())
        .module("map", map::cases())
        .module("map_stopping", map_stopping::cases())
        .module("memory", memory::cases())
        .module("nesting", nesting::cases())
        .module("outcomes", outcomes::cases())
        .module("panics", panics::cases())
        .module("read_ahead", read_ahead::cases())
        .module("sharing", sharing::cases())
        .module("stream", stream::cases())
        .module("stream_stopping", stream_stopping::cases())
        .module("until", until::cases())
        .module("waiting", waiting::cases())
        .module("wrapped_errors", wrapped_errors::cases())
        .run()
}
