//! Has a row's contenders take turns.

use crate::plan::Row;
use crate::report::{Measured, Samples};
use crate::runner::Runner;
use anyhow::{Context, Result};
use std::io::{self, IsTerminal};
use std::time::Duration;
use std::{hint, thread};

/// A process can be lucky or unlucky in its memory layout for life, so each serves only a few turns.
const TURNS_PER_PROCESS: usize = 20;

/// Lets the last contender's idle workers stop spinning before the next one starts.
const SETTLE: Duration = Duration::from_millis(1);

/// Takes `runs` samples of each contender of `row`, which is at `index` in the plan.
pub fn row(index: usize, row: &Row, runs: usize) -> Result<Measured<'_>> {
    let blame = |place: usize| move || row.contenders[place].name.clone();
    let progress = Progress(io::stderr().is_terminal());
    let mut order: Vec<usize> = (0..row.contenders.len()).collect();
    let mut samples = vec![Samples::default(); order.len()];
    let batch = if row.fresh { 1 } else { TURNS_PER_PROCESS };
    for first in (0..runs).step_by(batch) {
        progress.show(row, first, runs);
        let mut runners = Vec::new();
        for place in 0..order.len() {
            let mut runner = Runner::start(index, place).with_context(blame(place))?;
            if !row.fresh {
                // The first sample starts threads and faults pages in.
                runner.sample().with_context(blame(place))?;
            }
            runners.push(runner);
        }
        for turn in (first..runs).take(batch) {
            progress.show(row, turn, runs);
            fastrand::shuffle(&mut order);
            for &place in &order {
                thread::sleep(SETTLE);
                let time = runners[place].sample().with_context(blame(place))?;
                let units = row.units(&row.contenders[place]);
                samples[place]
                    .nanos
                    .push(time.as_nanos() as f64 / units as f64);
            }
        }
        for (place, runner) in runners.into_iter().enumerate() {
            let (peak, note) = runner.finish().with_context(blame(place))?;
            samples[place].peak_bytes = samples[place].peak_bytes.max(peak);
            samples[place].note = note;
        }
    }
    Ok(Measured { row, samples })
}

/// Keeps one core busy until the benchmark exits. The contenders' processes never see the thread.
pub fn start_hog() -> io::Result<()> {
    let spin = || {
        loop {
            hint::black_box(());
        }
    };
    thread::Builder::new()
        .name("hog".into())
        .spawn(spin)
        .map(drop)
}

/// A line on stderr that rewrites itself, if that is a terminal.
struct Progress(bool);

impl Progress {
    fn show(&self, row: &Row, done: usize, runs: usize) {
        if self.0 {
            // A line that wraps cannot be rewritten.
            eprint!("\x1b[K{:.66} {done}/{runs}\r", row.name);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.0 {
            eprint!("\x1b[K");
        }
    }
}
