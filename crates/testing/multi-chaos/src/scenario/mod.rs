//! What the hosts do. Each scenario plays one random round, and hands what it saw to the checks.

mod callers;
mod chan;
mod fork;
mod pool;
mod state;

use crate::board::{Board, Shared};
use crate::check::{self, Delivery, Fate, Verdict};
use crate::descendant;
use crate::item::{Item, Payload};
use crate::refusal::Invitation;
use fastrand::Rng;
use multi_proc::{Context, Stream};
use std::ops::Range;
use std::time::Duration;

/// A `memory_limit` that no task comes near, so none may be blamed for it.
const AMPLE_MEMORY: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    Group,
    Map,
    Pool,
    State,
    Fork,
    Chan,
}

impl Scenario {
    pub const ALL: [Self; 6] = [
        Self::Group,
        Self::Map,
        Self::Pool,
        Self::State,
        Self::Fork,
        Self::Chan,
    ];

    pub fn name(self) -> &'static str {
        ["group", "map", "pool", "state", "fork", "chan"][self as usize]
    }

    pub fn play(self, round: &mut Round) -> anyhow::Result<Verdict> {
        match self {
            Self::Group => Ok(fork::group(round)),
            Self::Map => Ok(fork::map(round)),
            Self::Pool | Self::State | Self::Fork => pool::play(round, self),
            Self::Chan => chan::play(round),
        }
    }
}

pub struct Round {
    board: &'static Board,
    rng: Rng,
    earlier_kills: u64,
    earlier_refusals: u64,
    invites_refusals: bool,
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
    /// Whether a full queue may turn them away.
    may_overload: bool,
    delivery: Delivery,
}

impl Round {
    pub fn new(board: &'static Board, mut rng: Rng) -> Self {
        Self {
            board,
            earlier_kills: board.kills_sent.get(),
            earlier_refusals: board.totals.refusals.get(),
            invites_refusals: rng.u8(..6) == 0,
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

    /// In some rounds the OS refuses processes or descriptors now and then, while this lives.
    fn invite_refusals(&self) -> Option<Invitation> {
        self.invites_refusals.then(|| Invitation::new(self.board))
    }

    fn had_a_refusal(&self) -> bool {
        self.board.totals.refusals.get() > self.earlier_refusals
    }

    /// Chooses how a stream of `batch` is to be taken.
    fn stream(&mut self, batch: &mut Batch) {
        batch.delivery = Delivery::Stream {
            ordered: self.rng.bool(),
            most: self.one_in(4).then(|| self.rng.usize(..batch.items.len())),
        };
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
            may_overload: false,
            delivery: Delivery::Every,
        }
    }

    /// Checks the batches, each with the outcomes that it got, by index. No worker may be left.
    fn judge(&self, played: Vec<(Batch, Vec<(usize, Fate)>)>) -> Verdict {
        let accounts = played.into_iter().map(|(batch, outcomes)| {
            let has_deadline = batch.context.deadline().is_some();
            check::Account {
                may_cancel: batch.has_rule || has_deadline || batch.cancel_at.is_some(),
                may_time_out: has_deadline || self.task_timeout.is_some(),
                may_be_refused: self.had_a_refusal(),
                may_overload: batch.may_overload,
                delivery: batch.delivery,
                items: batch.items,
                outcomes,
            }
        });
        let marks = self.board.take_marks(self.cells);
        let accounts = Vec::from_iter(accounts);
        let mut verdict = check::tasks(&accounts, &marks, self.sigkills());
        let families = accounts.iter().flat_map(|account| self.families(account));
        check::descendants(&Vec::from_iter(families), &mut verdict);
        verdict
    }

    fn families<'a>(&self, account: &'a check::Account) -> Vec<check::Family<'a>> {
        let shared = Shared::inherited().expect("the host has mapped it");
        let items = account.items.iter().enumerate();
        let family = |(index, item): (usize, &Item)| check::Family {
            cell: item.cell,
            has_returned: self.board.take_descendant(item.cell),
            fate: account
                .outcomes
                .iter()
                .find(|it| it.0 == index)
                .map(|it| &it.1),
            descendant_lives: descendant::lives(shared, item.cell),
        };
        Vec::from_iter(items.filter(|it| it.1.has_descendant()).map(family))
    }
}

impl Batch {
    /// Takes the outcomes as its delivery says, and calls `each` with the number taken before.
    fn take(&self, stream: Stream<'_, Payload>, each: impl Fn(usize)) -> Vec<(usize, Fate)> {
        let (stream, most) = match self.delivery {
            Delivery::Stream {
                ordered: false,
                most,
            } => (stream.unordered(), most),
            Delivery::Stream { most, .. } => (stream, most),
            Delivery::Every => (stream, None),
        };
        let outcomes = stream.take(most.unwrap_or(usize::MAX)).enumerate();
        let note = |(step, outcome): (_, multi_proc::Outcome<_>)| {
            each(step);
            (outcome.index, Fate::of(outcome.result))
        };
        outcomes.map(note).collect()
    }

    fn reach(&self, step: usize) {
        if self.cancel_at == Some(step) {
            self.context.cancel();
        }
    }
}
