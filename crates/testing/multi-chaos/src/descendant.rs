//! A process that a task starts, and that hides: it has a session of its own, and some have no
//! parent left and no environment.
//!
//! Nobody signals it by its pid. It locks a byte of the board's file for as long as it lives, and
//! leaves by itself when its round is over.

use crate::board::{self, Board, CELLS, Shared};
use crate::check::HANG;
use crate::os;
use crate::seats::{self, SEATS};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

/// Set in a descendant, to its round, its cell and whether it is to be an orphan.
pub const VARIABLE: &str = "MULTI_CHAOS_DESCENDANT";

/// One task in so many starts one, of those that are not instant.
const ODDS: u64 = 8;

/// Whether the item with `key` starts one.
pub fn is_started_by(key: u64, micros: u64) -> bool {
    micros > 0 && (key >> 8).is_multiple_of(ODDS)
}

fn byte(round: u64, cell: usize) -> usize {
    SEATS + round as usize * CELLS + cell
}

/// Whether the one of this round's `cell` lives.
pub fn lives(shared: Shared, cell: usize) -> bool {
    seats::holder(shared.fd, byte(shared.board.totals.rounds.get(), cell)).is_some()
}

/// Starts one, and blocks until it has hidden. False if the OS has refused it something.
pub fn start(shared: Shared, cell: usize, key: u64) -> bool {
    // It may no longer have the right to the folder that the program is in.
    let program = match cfg!(target_os = "linux") {
        true => "/proc/self/exe".into(),
        false => env::current_exe().unwrap_or_default(),
    };
    let (mut command, round) = (Command::new(program), shared.board.totals.rounds.get());
    if key & 1 << 20 != 0 {
        command.env_clear();
    }
    command.env(VARIABLE, format!("{round} {cell} {}", key >> 21 & 1));
    command.env(board::VARIABLE, shared.fd.to_string());
    let Ok(mut child) = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn() else {
        return false;
    };
    while !lives(shared, cell) {
        match child.try_wait() {
            // It may have got its seat's stop just as it left the group.
            // SAFETY: the call takes no pointer, and the child has not been reaped.
            Ok(None) => unsafe { _ = libc::kill(child.id().cast_signed(), libc::SIGCONT) },
            Ok(Some(status)) if status.success() => {}
            _ => return false,
        }
        thread::sleep(Duration::from_micros(200));
    }
    true
}

/// Its `main`, which gets the value of [`VARIABLE`].
pub fn run(orders: &str) -> anyhow::Result<()> {
    let orders: Vec<u64> = orders.split(' ').flat_map(str::parse).collect();
    let ([round, cell, is_orphan], Shared { board, fd }) = (&orders[..], Shared::inherited()?)
    else {
        anyhow::bail!("{VARIABLE} is not three numbers; unset it");
    };
    // SAFETY: the calls take no pointer, and there is no other thread.
    unsafe {
        os(libc::setsid())?;
        if *is_orphan == 1 && os(libc::fork())? != 0 {
            return Ok(());
        }
        libc::alarm(20 * HANG.as_secs() as u32);
    }
    seats::hold(fd, byte(*round, *cell as usize))?;
    let is_over = |board: &Board| board.totals.rounds.get() != *round;
    while !is_over(board) {
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
