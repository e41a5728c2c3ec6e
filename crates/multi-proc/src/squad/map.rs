//! Running many items on a few workers, for `Processes::map` and for everything that a pool does.

use super::job::Reply;
use super::state::Idle;
use super::{Job, Member, Owner, Squad};
use crate::link::Tag;
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Label, Report};
use std::mem;

/// The most jobs that a worker holds, and the most bytes of arguments or values, above two jobs.
const DEPTH: usize = 4096;
const DEPTH_BYTES: usize = 4 << 20;
/// Workers can be killed as they start by bad luck, but not this many times each.
const FALSE_STARTS: usize = 3;

/// Gives the report of an item that is not to run.
pub(crate) type Skip<'a> = &'a mut dyn FnMut(&Label) -> Report<Vec<u8>>;

pub(crate) enum Next {
    Job(Job),
    /// An item that needs no worker.
    Report(Label, Report<Vec<u8>>),
    End,
}

pub(crate) enum Hire {
    Member(Member),
    /// None can be had just now.
    Busy,
    Refused(Failure),
}

/// What differs between maps.
pub(crate) trait Work {
    /// How many items can be read without blocking.
    fn at_hand(&self) -> usize;

    /// Reads an item. With `skip` it must not become a job.
    fn next(&mut self, skip: Option<Skip<'_>>) -> Next;

    /// Gets another worker. With `wait` there is nothing else to do, so it may block.
    fn hire(&mut self, wait: bool) -> Hire;

    fn deliver(&mut self, label: Label, report: Report<Vec<u8>>);
}

/// Runs the items of `work` on at most `limit` workers, until each has been delivered and no worker
/// is left.
pub(crate) fn run_map(owner: &Owner, limit: usize, work: &mut impl Work) {
    let mut map = Map {
        owner,
        limit,
        open: 0,
        more: true,
        depth: 2,
        largest: 0,
        false_starts: 0,
        refusal: None,
    };
    owner.state().depth = map.depth;
    while map.more || map.open > 0 {
        let fed = map.feed(work);
        let hired = map.staff(work);
        let lull = owner.step();
        let delivered = map.deliver(work);
        if !(fed || hired || delivered || lull.stirred) {
            owner.pause(lull, None);
        }
    }
    owner.release(Idle::Return);
    owner.state().false_starts.clear();
}

struct Map<'a> {
    owner: &'a Owner,
    limit: usize,
    /// Jobs that have not been delivered.
    open: usize,
    more: bool,
    depth: usize,
    /// The largest argument or value lately.
    largest: usize,
    false_starts: usize,
    /// Why no worker can be had, and its message for once it has been used.
    refusal: Option<(Option<Failure>, String)>,
}

impl Map<'_> {
    /// The report of an item that cannot run.
    fn turn_away(&mut self, label: &Label) -> Report<Vec<u8>> {
        let judge = self.owner.roll().judge();
        Err(match &mut self.refusal {
            Some((whole, text)) if !judge.context().is_cancelled() => judge.failed(
                label,
                whole
                    .take()
                    .unwrap_or_else(|| Failure::text(ErrorKind::NotStarted, &*text)),
            ),
            _ => judge.skipped(label, ()),
        })
    }

    /// Reads as many items as there is room for, and says whether it read any.
    fn feed(&mut self, work: &mut impl Work) -> bool {
        let room = self
            .limit
            .max(1)
            .saturating_mul(self.depth)
            .saturating_sub(self.open);
        if !self.more || room == 0 {
            return false;
        }
        // An input that may block must not keep the items before it from the workers.
        let count = room.min(work.at_hand().clamp(1, DEPTH));
        let (mut jobs, mut bytes) = (Vec::with_capacity(count), 0);
        for _ in 0..count {
            let closed = self.limit == 0 || self.owner.roll().judge().context().is_cancelled();
            let mut skip = |label: &Label| self.turn_away(label);
            match work.next(if closed { Some(&mut skip) } else { None }) {
                Next::Job(job) => {
                    bytes += job.argument.len();
                    self.largest = self.largest.max(job.argument.len());
                    jobs.push(job);
                }
                Next::Report(label, report) => work.deliver(label, report),
                Next::End => self.more = false,
            }
            if !self.more || bytes > DEPTH_BYTES {
                break;
            }
        }
        self.open += jobs.len();
        self.owner.state().pending.extend(jobs);
        true
    }

    /// Hires a worker if one is needed, and says whether anything changed.
    fn staff(&mut self, work: &mut impl Work) -> bool {
        let mut state = self.owner.state();
        let (workers, false_starts) = (state.members.len(), mem::take(&mut state.false_starts));
        let needed = workers < self.limit && state.has_spare_jobs() && state.cancelled.is_none();
        let alone = workers == 0 && state.pending.len() == self.open;
        let stranded = if self.limit == 0 {
            mem::take(&mut state.pending)
        } else {
            Default::default()
        };
        drop(state);
        let changed = !stranded.is_empty() || !false_starts.is_empty();
        for Job { label, .. } in stranded {
            self.open -= 1;
            let report = self.turn_away(&label);
            work.deliver(label, report);
        }
        for reply in false_starts {
            self.false_starts += 1;
            let by_chance =
                matches!(&reply, Reply::Lost(failure) if failure.kind() != ErrorKind::NotStarted);
            if !by_chance || self.false_starts >= FALSE_STARTS * self.limit.min(8) {
                self.make_do(workers, self.owner.squad.false_start(reply));
            }
        }
        if changed || !needed {
            return changed;
        }
        match work.hire(alone) {
            Hire::Member(member) => self.owner.join(member),
            Hire::Busy => return false,
            Hire::Refused(failure) => self.make_do(workers, failure),
        }
        true
    }

    /// Goes on with the `workers` that there are. With none, every item that is left fails.
    fn make_do(&mut self, workers: usize, failure: Failure) {
        self.limit = self.limit.min(workers);
        let text = failure.to_string();
        self.refusal = Some((Some(failure), text));
    }

    fn deliver(&mut self, work: &mut impl Work) -> bool {
        let reports = self.owner.take_reports();
        let count = reports.len();
        if count > 0 {
            let largest = reports
                .iter()
                .filter_map(|(_, report)| Some(report.as_ref().ok()?.len()))
                .max();
            self.largest = largest.unwrap_or(0).max(self.largest - self.largest / 8);
            (self.open, self.false_starts) = (self.open - count, 0);
        }
        // Workers that get through much of their load in one round are about to run dry.
        let wanted = if count * 2 >= self.depth {
            self.depth * 2
        } else {
            self.depth
        };
        let depth = wanted
            .min(DEPTH_BYTES / self.largest.max(1))
            .clamp(2, DEPTH);
        if mem::replace(&mut self.depth, depth) != depth {
            self.owner.state().depth = depth;
        }
        reports
            .into_iter()
            .for_each(|(label, report)| work.deliver(label, report));
        count > 0
    }
}

impl Squad {
    /// The failure of jobs for which no worker could be started.
    pub(super) fn false_start(&self, reply: Reply) -> Failure {
        let explained = matches!(reply, Reply::Sent(Tag::Refused, _));
        match self.failure(reply) {
            failure if explained || failure.kind() == ErrorKind::NotStarted => failure,
            failure => {
                let advice = "look at what it printed, at `on_start`, and for a pool at what runs before `init()`";
                Failure::text(
                    ErrorKind::NotStarted,
                    format!("a worker died as it started ({failure}); {advice}"),
                )
            }
        }
    }
}
