//! A pool in its sandbox. Each test aims only at files, loopback sockets and processes of its own.

#[cfg(all(target_os = "linux", not(multi_portable)))]
#[path = "."]
mod linux {
    pub mod attempts;
    pub mod denials;
    pub mod escapes;
    pub mod features;
    pub mod hostile;
    pub mod inheritance;
    pub mod limits;
    pub mod paths;
    pub mod refusals;
    pub mod scheduling;
    pub mod secrets;
    #[allow(dead_code, reason = "the other suites use the rest")]
    #[path = "../workers/support.rs"]
    pub mod support;
    pub mod ways;
}
#[cfg(all(target_os = "linux", not(multi_portable)))]
use linux::*;

use multi_testkit::Suite;
use std::process::ExitCode;

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn main() -> ExitCode {
    let suite = inheritance::programs(attempts::programs(Suite::new()));
    suite
        .module("sandbox::denials", denials::cases())
        .module("sandbox::escapes", escapes::cases())
        .module("sandbox::features", features::cases())
        .module("sandbox::hostile", hostile::cases())
        .module("sandbox::inheritance", inheritance::cases())
        .module("sandbox::limits", limits::cases())
        .module("sandbox::paths", paths::cases())
        .module("sandbox::refusals", refusals::cases())
        .module("sandbox::scheduling", scheduling::cases())
        .module("sandbox::secrets", secrets::cases())
        .run()
}

#[cfg(not(all(target_os = "linux", not(multi_portable))))]
fn main() -> ExitCode {
    fn a_system_without_seccomp_builds_no_pool() {
        let builder = multi_proc::Pool::builder().sandbox(multi_proc::Sandbox::new());
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), multi_proc::ErrorKind::NotStarted);
        assert!(error.to_string().contains("needs seccomp"), "{error}");
    }
    let cases = multi_testkit::cases![a_system_without_seccomp_builds_no_pool];
    Suite::new().cases(cases).run()
}
