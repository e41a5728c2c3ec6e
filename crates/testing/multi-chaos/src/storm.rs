//! Which seat gets which signal, and when.

use crate::board::Board;
use crate::seats::{SEATS, Seats};
use fastrand::Rng;
use std::thread;
use std::time::{Duration, Instant};

/// The other signals are stops, also in a round without kills. With more, a lone worker would be
/// stopped again before it had run.
const KILL_PERCENT: u64 = 85;

pub struct Storm<'a> {
    board: &'a Board,
    seats: &'a Seats,
    rng: Rng,
    /// When each stopped seat is to continue.
    stopped: [Option<Instant>; SEATS],
    /// The last worker that was killed in each seat. On a busy machine it takes a while to die.
    doomed: [libc::pid_t; SEATS],
}

/// Sets the signals of a round. One round in eight has no kill, so that none can hide a loss.
pub fn forecast(board: &Board, rng: &mut Rng) {
    board.gap_micros.set(100 << rng.u32(..4));
    board
        .kill_percent
        .set(if rng.u8(..8) == 0 { 0 } else { KILL_PERCENT });
}

impl<'a> Storm<'a> {
    pub fn new(board: &'a Board, seats: &'a Seats) -> Self {
        Self {
            board,
            seats,
            rng: Rng::with_seed(board.seed.get()).fork(),
            stopped: [None; SEATS],
            doomed: [0; SEATS],
        }
    }

    /// Sleeps for a moment, continues the seats that are due, and signals one worker.
    pub fn blow(&mut self) {
        let gap = self.board.gap_micros.get();
        thread::sleep(Duration::from_micros(self.rng.u64(..=2 * gap)));
        let now = Instant::now();
        for (seat, until) in self.stopped.iter_mut().enumerate() {
            if until.take_if(|until| *until <= now).is_some() {
                self.seats.signal(seat, libc::SIGCONT);
            }
        }
        let mut order: [usize; SEATS] = std::array::from_fn(|seat| seat);
        self.rng.shuffle(&mut order);
        let mut living = order
            .into_iter()
            .filter(|&seat| self.board.exposed[seat].get() != 0)
            .filter_map(|seat| Some((seat, self.seats.holder(seat)?)));
        let Some((seat, pid)) = living.find(|&(seat, pid)| pid != self.doomed[seat]) else {
            return;
        };
        let dice = self.rng.u64(..100);
        if dice < self.board.kill_percent.get() {
            self.board.kills_begun.add(1);
            self.seats.signal(seat, libc::SIGKILL);
            self.board.kills_sent.add(1);
            self.doomed[seat] = pid;
        } else if dice >= KILL_PERCENT && self.stopped[seat].is_none() {
            self.seats.signal(seat, libc::SIGSTOP);
            self.board.totals.stops.add(1);
            // A few stops outlast a time-out and its grace.
            let longest = if self.rng.u8(..32) == 0 { 30_000 } else { 1000 };
            self.stopped[seat] = Some(now + Duration::from_micros(self.rng.u64(..longest)));
        }
    }
}
