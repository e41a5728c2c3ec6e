//! Ctrl-C on a real terminal, under a wrapper that can forward it.

use crate::support::{AFTER_COPIES, Running, send};
use multi_run::shutdown_signal;
use multi_testkit::{Case, cases, program, program_args};
use nix::pty::openpty;
use nix::sys::signal::{SIGINT, SIGTERM};
use nix::unistd::{alarm, setsid, write};
use std::io::{self, BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Stdio};
use std::thread;

pub fn all() -> Vec<Case> {
    cases![
        ctrl_c_and_its_forwarded_copy_count_as_one,
        a_second_ctrl_c_ends_the_process,
    ]
}

/// Prints a line for each signal that it outlives, and stops when its input ends.
pub fn wrapped() -> io::Result<()> {
    let (shutdown, stdout) = (shutdown_signal()?, io::stdout());
    for signal in [SIGINT, SIGTERM] {
        let report = || _ = write(io::stdout(), b"alive\n");
        // SAFETY: the handler only writes, to a stream that is already set up.
        unsafe { signal_hook::low_level::register(signal as i32, report) }?;
    }
    write(stdout, b"ready\n")?;
    io::read_to_string(io::stdin())?;
    shutdown.wait();
    Ok(())
}

/// Runs [`wrapped`] on a new terminal, and signals it as the arguments say, one at a time.
pub fn wrapper() -> anyhow::Result<()> {
    // The watchdog does not reach another session.
    alarm::set(60);
    setsid()?;
    let terminal = openpty(None, None)?;
    // SAFETY: this request takes no pointer.
    let code = unsafe { libc::ioctl(terminal.slave.as_raw_fd(), libc::TIOCSCTTY as _, 0) };
    assert_eq!(code, 0);
    // SAFETY: the handler does nothing.
    unsafe { signal_hook::low_level::register(SIGINT as i32, || ()) }?;

    let mut command = program("wrapped");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.next();
    let mut outlived = 0;
    for step in program_args() {
        match &*step {
            "ctrl-c" => _ = write(&terminal.master, b"\x03")?,
            "copy" => send(child.id(), SIGINT),
            "sigterm" => send(child.id(), SIGTERM),
            "pause" => {
                thread::sleep(AFTER_COPIES);
                continue;
            }
            other => panic!("no step is called {other:?}"),
        }
        if lines.next().is_none() {
            break;
        }
        outlived += 1;
    }
    let status = child.wait()?;
    println!("outlived {outlived}, signal {:?}", status.signal());
    // Closing the terminal first would hang up on this process.
    process::exit(0)
}

#[track_caller]
fn assert_outlives(steps: &str, expected: &str) {
    let mut command = program("wrapper");
    command.args(steps.split(' '));
    let mut wrapper = Running::start(command);
    assert_eq!(wrapper.line_after("outlived "), expected, "{steps}");
    wrapper.child.wait().unwrap();
}

fn ctrl_c_and_its_forwarded_copy_count_as_one() {
    assert_outlives("ctrl-c copy", "2, signal None");
    assert_outlives("copy ctrl-c", "2, signal None");
    assert_outlives("sigterm sigterm", "2, signal None");
    // Of two wrappers, the inner one also forwards the copy that it gets from the outer one.
    assert_outlives("ctrl-c copy copy", "3, signal None");
}

fn a_second_ctrl_c_ends_the_process() {
    assert_outlives("ctrl-c pause ctrl-c", "1, signal Some(2)");
    assert_outlives("ctrl-c copy pause ctrl-c", "2, signal Some(2)");
    assert_outlives("ctrl-c pause sigterm", "1, signal Some(15)");
}
