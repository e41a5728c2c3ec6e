//! The process that plays one scenario, round after round.

use crate::board::Shared;
use crate::check::{HANG, Holdings, Verdict};
use crate::scenario::{Round, Scenario};
use crate::{complain, refusal, report, storm};
use fastrand::Rng;
use multi_proc::prelude::*;
use std::os::unix::process::parent_id;

/// One fault can break a rule for every item of a round.
const MOST_LINES: usize = 10;
/// Few, so that a leak in a worker shows too.
const DESCRIPTORS: u64 = 256;

pub fn run() -> anyhow::Result<()> {
    let (board, director) = (Shared::inherited()?.board, parent_id());
    refusal::drop_root();
    let limit = libc::rlimit {
        rlim_cur: DESCRIPTORS,
        rlim_max: DESCRIPTORS,
    };
    // SAFETY: the call reads one `rlimit`.
    crate::os(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) })?;
    let scenario = Scenario::ALL[board.scenario.get() as usize];
    let mut seeds = Rng::with_seed(board.seed.get() ^ (scenario as u64) << 60);
    // The descriptor that a process's channels share may stay open.
    drop(Chan::<u8>::with_capacity(1)?);
    let before = Holdings::now()?;
    loop {
        // This ends a round that creeps, and a host that has lost its director.
        // SAFETY: the call takes no pointer.
        unsafe { libc::alarm(20 * HANG.as_secs() as u32) };
        let mut rng = seeds.fork();
        storm::forecast(board, &mut rng);
        let mut verdict = scenario.play(&mut Round::new(board, rng))?;
        verdict.violations.extend(Holdings::now()?.beyond(&before));

        let Verdict { violations, .. } = &verdict;
        let totals = &board.totals;
        for what in violations.iter().take(MOST_LINES) {
            complain(report::violation(scenario, totals.rounds.get(), what));
        }
        totals.kills.add(verdict.kills);
        totals.crashes.add(verdict.crashes);
        totals.cancelled.add(verdict.cancelled);
        totals.tasks.add(verdict.tasks);
        totals.messages.add(verdict.messages);
        totals.violations.add(violations.len() as u64);
        totals.rounds.add(1);
        if !violations.is_empty() {
            // What this round has left behind would be blamed on the next.
            board.finish.set(1);
            return Ok(());
        }
        if board.finish.get() != 0 || parent_id() != director {
            return Ok(());
        }
    }
}
