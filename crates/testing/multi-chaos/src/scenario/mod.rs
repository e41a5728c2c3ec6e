//! What the hosts do. Each scenario plays one random round, and hands what it saw to the checks.

mod chan;
mod fork;
mod pool;

use crate::board::Board;
use crate::check::{self, Fate, Verdict};
use crate::item::Item;
use fastrand::Rng;
use multi_proc::Context;
use std::ops::Range;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    Group,
    Map,
    Pool,
    Chan,
}

impl Scenario {
    pub const ALL: [Self; 4] = [Self::Group, Self::Map, Self::Pool, Self::Chan];

    pub fn name(self) -> &'static str {
        ["group", "map", "pool", "chan"][self as usize]
    }

    pub fn play(self, round: &mut Round) -> anyhow::Result<Verdict> {
        match self {
            Self::Group => Ok(fork::group(round)),
            Self::Map => Ok(fork::map(round)),
            Self::Pool => pool::play(round),
            Self::Chan => chan::play(round),
        }
    }
}

pub struct Round {
    board: &'static Board,
    rng: Rng,
    earlier_kills: u64,
    /// How many cells have been given to items.
    cells: usize,
    task_timeout: Option<Duration>,
    grace: Duration,
}

/// The items of one group, map or caller, and the context that they run under.
struct Batch {
    items: Vec<Item>,
    context: Context,
    /// The context is cancelled at this step of the batch.
    cancel_at: Option<usize>,
    /// Whether a stopping rule may cancel the items.
    has_rule: bool,
}

impl Round {
    pub fn new(board: &'static Board, mut rng: Rng) -> Self {
        Self {
            board,
            earlier_kills: board.kills_sent.get(),
            cells: 0,
            task_timeout: (rng.u8(..4) == 0).then(|| Duration::from_micros(rng.u64(..8000))),
            grace: Duration::from_micros(rng.u64(..3000)),
            rng,
        }
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    /// No fewer than the SIGKILLs that can have hit this round's workers so far.
    fn sigkills(&self) -> u64 {
        self.board.kills_begun.get() - self.earlier_kills
    }

    /// Some number of items that take up to `micros` each.
    fn batch(&mut self, count: Range<usize>, micros: u64) -> Batch {
        let (count, rng) = (self.rng.usize(count), &mut self.rng);
        let (context, cancel_at) = match rng.u8(..8) {
            0 => (Context::new(), Some(rng.usize(..count))),
            1 => {
                let time = Duration::from_micros(rng.u64(..30_000));
                (Context::new().with_timeout(time), None)
            }
            _ => (Context::new(), None),
        };
        let will_stop = self.task_timeout.is_some() || context.deadline().is_some();
        let odds = (count as u32 / 8).max(10);
        let cells = self.cells..self.cells + count;
        self.cells = cells.end;
        let item = |cell| Item::random(rng, cell, micros, odds, will_stop);
        Batch {
            items: cells.map(item).collect(),
            context,
            cancel_at,
            has_rule: false,
        }
    }

    /// Checks the batches, each with the outcomes that it got, by index. No worker may be left.
    fn judge(&self, played: Vec<(Batch, Vec<(usize, Fate)>)>) -> Verdict {
        let accounts = played.into_iter().map(|(batch, outcomes)| {
            let has_deadline = batch.context.deadline().is_some();
            check::Account {
                may_cancel: batch.has_rule || has_deadline || batch.cancel_at.is_some(),
                may_time_out: has_deadline || self.task_timeout.is_some(),
                items: batch.items,
                outcomes,
            }
        });
        let marks = self.board.take_marks(self.cells);
        check::tasks(&accounts.collect::<Vec<_>>(), &marks, self.sigkills())
    }
}

impl Batch {
    fn reach(&self, step: usize) {
        if self.cancel_at == Some(step) {
            self.context.cancel();
        }
    }
}
