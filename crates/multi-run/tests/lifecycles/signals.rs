use crate::support::{AFTER_COPIES, Running, send};
use multi_assert::Check;
use multi_run::Signal;
use multi_run::prelude::*;
use multi_testkit::{Case, Counter, cases, program};
use nix::sys::signal::{self, SIGINT, SIGTERM};
use std::os::unix::process::ExitStatusExt;
use std::process;

pub fn all() -> Vec<Case> {
    cases![
        sigint_is_the_cause,
        sigterm_is_the_cause,
        each_call_has_its_own_context_and_one_signal_ends_them_all,
        an_earlier_handler_is_still_called,
        a_second_signal_ends_the_process,
        a_signal_counts_though_the_program_was_started_with_it_blocked,
        #[cfg(target_os = "linux")]
        the_two_signals_of_timeout_count_as_one,
    ]
}

fn signal_of(context: &Context) -> Option<Signal> {
    context.wait();
    context.cause()?.downcast_ref().copied()
}

fn cancels_with(number: signal::Signal, signal: Signal) {
    let shutdown = shutdown_signal().unwrap();
    assert!(!shutdown.is_cancelled());
    send(process::id(), number);
    assert_eq!(signal_of(&shutdown), Some(signal));
}

fn sigint_is_the_cause() {
    cancels_with(SIGINT, Signal::Interrupt);
}

fn sigterm_is_the_cause() {
    cancels_with(SIGTERM, Signal::Terminate);
}

fn each_call_has_its_own_context_and_one_signal_ends_them_all() {
    let check = Check::new();
    let [first, second, third] = [(); 3].map(|()| shutdown_signal().unwrap());
    first.cancel();
    check.is_true(!second.is_cancelled());
    send(process::id(), SIGTERM);
    check.equal(signal_of(&second), Some(Signal::Terminate));
    check.equal(signal_of(&third), Some(Signal::Terminate));
    check.is_true(check.ok(shutdown_signal()).is_cancelled());
}

fn an_earlier_handler_is_still_called() {
    let calls = Counter::new();
    let count = calls.clone();
    // SAFETY: the handler only adds to an atomic.
    unsafe { signal_hook::low_level::register(SIGTERM as i32, move || _ = count.increment()) }
        .unwrap();
    cancels_with(SIGTERM, Signal::Terminate);
    assert_eq!(calls.get(), 1);
}

/// A program whose shutdown never ends.
pub fn stuck() -> std::io::Result<()> {
    let shutdown = shutdown_signal()?;
    println!("ready");
    shutdown.wait();
    println!("stopping");
    Context::new().wait();
    Ok(())
}

#[track_caller]
fn assert_stops_and_then_dies(first: signal::Signal, second: signal::Signal) {
    let mut stuck = Running::start(program("stuck"));
    stuck.line_after("ready");
    send(stuck.child.id(), first);
    stuck.line_after("stopping");
    std::thread::sleep(AFTER_COPIES);
    send(stuck.child.id(), second);
    assert_eq!(stuck.child.wait().unwrap().signal(), Some(second as i32));
}

fn a_second_signal_ends_the_process() {
    for (first, second) in [(SIGINT, SIGINT), (SIGTERM, SIGTERM), (SIGINT, SIGTERM)] {
        assert_stops_and_then_dies(first, second);
    }
}

fn a_signal_counts_though_the_program_was_started_with_it_blocked() {
    signal::SigSet::from(SIGTERM).thread_block().unwrap();
    assert_stops_and_then_dies(SIGTERM, SIGTERM);
}

/// A program that is on a CPU when its signal comes, and takes a while to clean up.
pub fn busy() -> std::io::Result<()> {
    let shutdown = shutdown_signal()?;
    println!("ready");
    while !shutdown.is_cancelled() {
        std::hint::spin_loop();
    }
    std::thread::sleep(20 * crate::support::MS);
    println!("cleaned up");
    Ok(())
}

#[cfg(target_os = "linux")]
fn the_two_signals_of_timeout_count_as_one() {
    // The two are often merged before the first is delivered.
    (0..20).for_each(|_| clean_up_under_timeout());
}

#[cfg(target_os = "linux")]
fn clean_up_under_timeout() {
    let (busy, mut command) = (program("busy"), process::Command::new("timeout"));
    command
        .arg("1h")
        .arg(busy.get_program())
        .args(busy.get_args());
    let mut timeout = Running::start(command);
    timeout.line_after("ready");
    let stat = format!("/proc/{}/stat", timeout.child.id());
    multi_testkit::eventually("`timeout` waits for its child", || {
        std::fs::read_to_string(&stat).unwrap().contains(") S ")
    });
    // It passes this on just as it sends its own at the end of the hour.
    send(timeout.child.id(), SIGTERM);
    timeout.line_after("cleaned up");
    timeout.child.wait().unwrap();
}
