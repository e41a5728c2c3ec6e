//! The process that the user starts: it sends the signals, and is the watchdog.

use crate::board::{self, Board, Shared};
use crate::check::Watchdog;
use crate::flags::Flags;
use crate::refusal::{self, Refuser};
use crate::scenario::Scenario;
use crate::seats::Seats;
use crate::storm::Storm;
use crate::{complain, report};
use anyhow::Context as _;
use std::io::{self, Write};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, thread};

const GLANCE: Duration = Duration::from_millis(10);
const BETWEEN_REPORTS: Duration = Duration::from_secs(60);

/// One scenario's host, and what goes with it.
struct Stage {
    scenario: Scenario,
    board: &'static Board,
    host: Child,
    seats: Seats,
}

pub fn run(flags: &Flags) -> anyhow::Result<ExitCode> {
    let seed = flags.seed.unwrap_or_else(|| fastrand::u32(..).into());
    writeln!(io::stdout(), "seed {seed}")?;
    multi_testkit::leave_no_core_dumps();
    let began = Instant::now();
    let chosen = |scenario: &Scenario| flags.only.is_none_or(|only| only == *scenario);
    let stages = Scenario::ALL.into_iter().filter(chosen);
    let stages = stages.map(|scenario| Stage::start(scenario, seed));
    let stages: Vec<_> = stages.collect::<anyhow::Result<_>>()?;
    refusal::drop_root();
    let rows: Vec<_> = stages.iter().map(|it| (it.scenario, it.board)).collect();
    let violated = || rows.iter().any(|(_, it)| it.totals.violations.get() > 0);
    let kills = || -> u64 { rows.iter().map(|(_, it)| it.totals.kills.get()).sum() };
    let is_over = || {
        violated()
            || flags.kills.is_some_and(|goal| kills() >= goal)
            || flags.time().is_some_and(|time| began.elapsed() >= time)
    };
    thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        for stage in stages {
            let running = running.clone();
            scope.spawn(|| {
                stage.attend(is_over);
                drop(running);
            });
        }
        drop(running);
        while ended.recv_timeout(BETWEEN_REPORTS) == Err(RecvTimeoutError::Timeout) {
            let minutes = began.elapsed().as_secs() / 60;
            complain(format_args!("{} kills in {minutes} min", kills()));
        }
    });
    io::stdout().write_all(report::table(&rows, began.elapsed()).as_bytes())?;
    Ok(ExitCode::from(u8::from(violated())))
}

impl Stage {
    fn start(scenario: Scenario, seed: u64) -> anyhow::Result<Self> {
        let shared = Shared::create().context("cannot make a file in the temporary directory")?;
        let board = shared.board;
        board.seed.set(seed);
        board.scenario.set(scenario as u64);
        let seats = Seats::new(shared).context("cannot start a process")?;
        let host = Command::new(env::current_exe()?)
            .env(board::VARIABLE, shared.fd.to_string())
            // With it, each error of each task would be slow to make.
            .env("RUST_LIB_BACKTRACE", "0")
            .stdin(Stdio::null())
            .spawn()
            .context("cannot start a process")?;
        Ok(Self {
            scenario,
            board,
            host,
            seats,
        })
    }

    /// Signals the host's workers until the host has finished, died or hung.
    fn attend(mut self, is_over: impl Fn() -> bool) {
        let (board, totals) = (self.board, &self.board.totals);
        let mut storm = Storm::new(board, &self.seats);
        let mut refuser = Refuser::new(board);
        let mut watchdog = Watchdog::new(Instant::now());
        let violation = loop {
            let began = Instant::now();
            while began.elapsed() < GLANCE {
                storm.blow();
                refuser.step(&self.host);
            }
            match self.host.try_wait() {
                Ok(None) => {}
                Ok(Some(status)) if status.success() && board.finish.get() != 0 => return,
                Ok(Some(status)) => break format!("the host process ended early ({status})"),
                Err(error) => break format!("the host process is lost: {error}"),
            }
            let progress = totals.rounds.get() + board.marks.get();
            if let Some(hang) = watchdog.look(progress, Instant::now()) {
                break hang;
            }
            if is_over() {
                board.finish.set(1);
            }
        };
        totals.violations.add(1);
        let line = report::violation(self.scenario, totals.rounds.get(), &violation);
        complain(line);
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        // Neither does anything to a host that has been reaped.
        let _ = self.host.kill();
        let _ = self.host.wait();
        // The descendants of a round that has hung leave too.
        self.board
            .totals
            .rounds
            .add(u64::from(self.board.totals.violations.get() > 0));
    }
}
