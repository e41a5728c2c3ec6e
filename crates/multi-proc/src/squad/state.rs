//! What a squad knows, and the step that brings it up to date.

use super::job::{News, Reply};
use super::worker::Step;
use super::{Job, Worker};
use crate::clock::{MILLISECOND, Moment};
use crate::link::{Bell, Tag};
use crate::options::Options;
use crate::pool::Seat;
use multi_core::backend::{Label, Report, Task};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// The longest that a death or a deadline goes unnoticed.
pub(super) const TICK: u64 = 10 * MILLISECOND;

/// A worker, and what it is to this squad.
pub(crate) struct Member {
    pub(super) worker: Box<Worker>,
    pub(super) role: Role,
    pub(super) joined_at: Moment,
}

pub(super) enum Role {
    /// The process of one task of a group, with the parent's copy of that task.
    Task(Label, Task<()>),
    /// Forked for a map.
    Hired,
    /// Lent by a pool.
    Lent(Seat),
}

impl Member {
    pub fn for_task(mut worker: Box<Worker>, label: Label, task: Task<()>) -> Self {
        worker.assign(Job {
            label: label.clone(),
            argument: Vec::new(),
        });
        Self {
            worker,
            role: Role::Task(label, task),
            joined_at: 0,
        }
    }

    pub fn hired(worker: Box<Worker>) -> Self {
        Self {
            worker,
            role: Role::Hired,
            joined_at: 0,
        }
    }

    pub fn lent(worker: Box<Worker>, seat: Seat) -> Self {
        Self {
            worker,
            role: Role::Lent(seat),
            joined_at: 0,
        }
    }
}

/// What becomes of workers that have nothing to do.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Idle {
    #[default]
    Stay,
    /// Back to their pool once they have started up, or else out.
    Return,
    /// Out, even if a pool lent them.
    Exit,
}

#[derive(Default)]
pub(super) struct State {
    pub members: Vec<Member>,
    /// Jobs that no worker holds.
    pub pending: VecDeque<Job>,
    /// How many jobs a worker of a map may hold. It is 0 for a group, whose jobs are not shared out.
    pub depth: usize,
    pub idle: Idle,
    /// Set once the jobs are cancelled, to the cause, or to `None` for a deadline.
    pub cancelled: Option<Option<String>>,

    pub news: Vec<News>,
    /// Whether some thread is settling news. Only one does, to keep their order.
    pub settling: bool,
    /// The reports of tasks whose processes are still exiting, by index.
    pub held: BTreeMap<usize, Report<Vec<u8>>>,
    /// For the owner, who alone can decode the values.
    pub reports: Vec<(Label, Report<Vec<u8>>)>,
    /// Why workers have died without getting to a job.
    pub false_starts: Vec<Reply>,

    /// The owner takes it when it leaves, so that no mapping outlives it.
    pub bell: Option<Bell>,
    pub supervised: bool,
    /// The owner will have taken another step by then, unless it is busy.
    pub attended_until: Moment,
    /// When something last happened.
    pub stirred_at: Moment,
    /// When to ask next whether workers have died, which takes a system call for each.
    pub sweep_at: Moment,
}

impl State {
    /// Does all that can be done without blocking, and says whether anything happened.
    pub fn step(&mut self, now: Moment, options: &Options, task_timeout: Option<Duration>) -> bool {
        let known = self.news.len();
        let mut step = Step {
            now,
            options,
            task_timeout,
            pending: &mut self.pending,
            news: &mut self.news,
        };
        let mut stirred = false;
        for Member { worker, .. } in &mut self.members {
            stirred |= worker.read(&mut step);
            if let Some(cause) = &self.cancelled {
                worker.cancel(&mut step, cause.as_deref());
            }
            worker.enforce(&mut step);
        }
        // An error may be the result of a death, which must then be seen first.
        let is_error = |news: &News| {
            !matches!(
                news,
                News::Reply {
                    reply: Reply::Sent(Tag::Value, _),
                    ..
                }
            )
        };
        let sweep = now >= self.sweep_at || step.news[known..].iter().any(is_error);
        let mut at = 0;
        while let Some(Member { worker, role, .. }) = self.members.get_mut(at) {
            let spare_unclaimed = !matches!(role, Role::Task(..));
            let reaped =
                (sweep || worker.is_leaving()).then(|| worker.reap(&mut step, spare_unclaimed));
            let Some(false_start) = reaped.flatten() else {
                at += 1;
                continue;
            };
            match self.members.swap_remove(at).role {
                Role::Task(label, task) => step.news.push(News::Gone { label, task }),
                Role::Hired | Role::Lent(_) => self.false_starts.extend(false_start),
            }
            stirred = true;
        }
        if self.cancelled.is_some() {
            let skipped = |Job { label, .. }| News::Reply {
                label,
                reply: Reply::Skipped,
                at: now,
            };
            self.news.extend(self.pending.drain(..).map(skipped));
        }
        self.share_out(now);
        for Member { worker, .. } in &mut self.members {
            stirred |= worker.write();
        }
        stirred |= self.release_idle(now, options.grace);
        if stirred {
            self.stirred_at = now;
        }
        // Most deaths come soon after a start.
        let quiet = now.saturating_sub(self.stirred_at) / 4 + self.members.len() as u64 * 10_000;
        let next = now + quiet.clamp(MILLISECOND, TICK);
        self.sweep_at = if sweep { next } else { self.sweep_at.min(next) };
        stirred || self.news.len() > known
    }

    /// Dismisses or gives back the workers that are not needed, and says whether there were any.
    fn release_idle(&mut self, now: Moment, grace: Duration) -> bool {
        let (mut at, mut any) = (0, false);
        while let Some(member) = self.members.get_mut(at) {
            at += 1;
            if member.worker.load() > 0 || member.worker.is_leaving() {
                continue;
            }
            match (&member.role, self.idle) {
                (Role::Lent(_), Idle::Stay) if !member.must_yield(now) => continue,
                (Role::Hired, Idle::Stay) => continue,
                (Role::Lent(_), Idle::Stay | Idle::Return) => {
                    at -= 1;
                    if let Member {
                        mut worker,
                        role: Role::Lent(seat),
                        ..
                    } = self.members.swap_remove(at)
                    {
                        worker.proven |= !worker.is_starting();
                        seat.give_back(worker);
                    }
                }
                _ => member.worker.dismiss(now, grace),
            }
            any = true;
        }
        any
    }

    pub fn ring(&self) {
        self.bell.iter().for_each(Bell::ring);
    }
}
