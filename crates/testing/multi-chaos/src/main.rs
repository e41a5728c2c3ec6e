//! `cargo xtask chaos`: the process backends under random kills, stops, crashes and refusals.
//!
//! The *director* starts one *host* process for each scenario. A host uses the library as any
//! program would, round after round, and checks each round. Meanwhile the director signals the
//! hosts' workers, and watches for a hang. They all meet on a [`board`].

mod board;
mod check;
mod descendant;
mod director;
mod flags;
mod host;
mod item;
mod parcel;
mod refusal;
mod report;
mod scenario;
mod seats;
mod storm;

use clap::Parser;
use flags::Flags;
use std::io::{self, Write};
use std::process::ExitCode;
use std::{env, fmt};

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        complain(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run() -> anyhow::Result<ExitCode> {
    if env::var_os(seats::ANCHOR_VARIABLE).is_some() {
        return Ok(ExitCode::SUCCESS);
    }
    if let Ok(orders) = env::var(descendant::VARIABLE) {
        descendant::run(&orders)?;
        // With no environment to switch it off, AddressSanitizer's search for leaks would run at the
        // exit, and a signal from the run can leave that spinning.
        // SAFETY: the call takes no pointer.
        unsafe { libc::_exit(0) };
    }
    if env::var_os(board::VARIABLE).is_some() {
        return host::run().map(|()| ExitCode::SUCCESS);
    }
    match Flags::try_parse() {
        Ok(flags) => director::run(&flags),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(misuse) => {
            let text = misuse.to_string();
            let first = text.lines().next().unwrap_or_default();
            complain(format_args!("{first}; see `cargo xtask chaos --help`"));
            Ok(ExitCode::from(2))
        }
    }
}

/// Prints a line to standard error in one write, so that those of several processes do not mix.
fn complain(line: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// The result of a libc call that fails with -1.
fn os(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}
