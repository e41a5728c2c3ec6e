//! One worker process, as its parent sees it.

use super::Job;
use super::job::{News, Reply};
use super::outbox::Outbox;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::link::{Broken, Inbox, Link, Tag};
use crate::options::Options;
use crate::process::Process;
use crate::sys::{Exit, Handle};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

/// How long starting up may take, `on_start` included, unless `task_timeout` is longer.
const START_TIME: Duration = Duration::from_secs(60);
/// A worker is not killed while its result flows, unless that stalls for this long.
const STALL: u64 = 100 * MILLISECOND;

pub(crate) struct Worker {
    process: Process,
    link: Link,
    outbox: Outbox,
    inbox: Inbox,
    stage: Stage,
    /// How many more jobs it may run.
    quota: usize,
    replies: u64,
    /// Whether it has shown that a worker can start, so that its death is no false start.
    pub(super) proven: bool,
    /// The job that it runs, and since when.
    running: Option<(u64, Moment)>,
    /// The job that it has been told to stop, and whether for that job's own deadline.
    stopping: Option<(u64, bool)>,
    kill_at: Moment,
    killed: Option<Killed>,
    refusal: Option<Vec<u8>>,
    alive_at: Moment,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Starting,
    Ready,
    Leaving,
}

#[derive(Clone, Copy)]
enum Killed {
    SlowStart,
    Overdue,
    Link(Broken),
}

/// What a step needs to know, and where it puts what it finds.
pub(super) struct Step<'a> {
    pub now: Moment,
    pub options: &'a Options,
    pub task_timeout: Option<Duration>,
    pub pending: &'a mut VecDeque<Job>,
    pub news: &'a mut Vec<News>,
}

impl Worker {
    pub fn new(
        process: Process,
        link: Link,
        quota: usize,
        task_timeout: Option<Duration>,
    ) -> Box<Self> {
        let ((writer, inbox), now) = (link.parent_ends(), clock::now());
        Box::new(Self {
            process,
            link,
            outbox: Outbox::new(writer),
            inbox,
            stage: Stage::Starting,
            quota,
            replies: 0,
            proven: false,
            running: None,
            stopping: None,
            kill_at: clock::after(now, START_TIME.max(task_timeout.unwrap_or_default())),
            killed: None,
            refusal: None,
            alive_at: now,
        })
    }

    /// Tells it whom its next jobs are for.
    pub(super) fn brief(&self, deadline: Moment, bell: u32) {
        let orders = &self.link.header().orders.0;
        orders.deadline.store(deadline, Relaxed);
        orders.bell.store(bell, Relaxed);
    }

    /// How many jobs it holds.
    pub(super) fn load(&self) -> usize {
        self.outbox.len()
    }

    pub(super) fn is_starting(&self) -> bool {
        self.stage == Stage::Starting
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.stage == Stage::Leaving
    }

    pub(super) fn handle(&self) -> Option<&Arc<Handle>> {
        self.process.handle()
    }

    /// How many jobs it could hold.
    pub(super) fn capacity(&self) -> usize {
        if self.is_leaving() || self.stopping.is_some() {
            0
        } else {
            self.quota
        }
    }

    pub(super) fn running_since(&self) -> Moment {
        self.running.map_or(NEVER, |(_, since)| since)
    }

    pub(super) fn assign(&mut self, job: Job) {
        self.outbox.push(job);
    }

    /// Sends what it has been assigned, as far as there is room, and says whether anything went.
    pub(super) fn write(&mut self) -> bool {
        let result = self.outbox.write(self.link.header());
        self.checked(result)
    }

    pub(super) fn revoke(&mut self, pending: &mut VecDeque<Job>) {
        let result = self.outbox.revoke(self.link.header(), pending);
        self.checked(result);
    }

    /// Lets it go on after a reply that could have stopped the group.
    pub(super) fn acknowledge(&self) {
        let orders = &self.link.header().orders.0;
        if orders.judged.swap(self.replies, Release) != self.replies {
            orders.changed.notify();
        }
    }

    /// Has it exit. It must hold no job.
    pub(super) fn dismiss(&mut self, now: Moment, grace: Duration) {
        if !self.is_leaving() {
            let orders = &self.link.header().orders.0;
            orders.dismissed.store(1, Relaxed);
            orders.changed.notify();
            // It has nothing left to lose, so a stopped one is not waited for long.
            self.kill_at = clock::after(now, grace.min(Duration::from_secs(1)));
            (self.stage, self.proven) = (Stage::Leaving, true);
        }
    }

    /// Revokes its waiting jobs, and cancels the one that it runs. `cause` is `None` for a deadline.
    pub(super) fn cancel(&mut self, step: &mut Step<'_>, cause: Option<&str>) {
        self.revoke(step.pending);
        if let Some(number) = self.outbox.newest() {
            self.stop(step, number, cause, false);
        }
    }

    /// Its other jobs must be revoked first, or the kill could hit the next one.
    fn stop(&mut self, step: &Step<'_>, number: u64, cause: Option<&str>, late: bool) {
        if self.stopping.is_none() && !self.is_leaving() {
            self.link.header().cancel(number, cause);
            self.stopping = Some((number, late));
            self.kill_at = clock::after(step.now, step.options.grace);
        }
    }

    fn checked<R: Default>(&mut self, result: Result<R, Broken>) -> R {
        result.unwrap_or_else(|broken| {
            self.kill(Killed::Link(broken));
            R::default()
        })
    }

    fn kill(&mut self, why: Killed) {
        // A process that has already ended has its own story.
        if self.killed.is_none()
            && (self.process.try_reap().is_none() || matches!(why, Killed::Link(_)))
        {
            self.process.kill();
            self.killed = Some(why);
        }
        (self.stage, self.kill_at) = (Stage::Leaving, NEVER);
    }

    /// Takes in its replies, and says whether any bytes came.
    pub(super) fn read(&mut self, step: &mut Step<'_>) -> bool {
        if matches!(self.killed, Some(Killed::Link(_))) {
            return false;
        }
        let result = self
            .inbox
            .receive(step.options.max_result_size, |head, body| {
                match (head.tag, self.stage) {
                    (Tag::Ready, Stage::Starting) => self.stage = Stage::Ready,
                    (Tag::Ready, Stage::Leaving) => {}
                    (Tag::Refused, Stage::Starting | Stage::Leaving) => {
                        (self.stage, self.refusal) = (Stage::Leaving, Some(body))
                    }
                    (Tag::Job | Tag::Ready | Tag::Refused, _) => return Err(Broken::Scribbled),
                    (tag, _) => {
                        let label = self.outbox.answered(head.number)?.label;
                        step.news.push(News::Reply {
                            label,
                            reply: Reply::Sent(tag, body),
                            at: head.extra,
                        });
                        (self.quota, self.replies, self.proven) =
                            (self.quota - 1, self.replies + 1, true);
                        self.stopping
                            .take_if(|&mut (number, _)| number == head.number);
                        self.running = None;
                    }
                }
                Ok(())
            });
        let moved = self.checked(result);
        if moved {
            // It may be waiting for room.
            self.link.header().orders.0.changed.notify();
        }
        if moved && self.stopping.is_some() {
            self.kill_at = self.kill_at.max(step.now + STALL);
        } else if moved && self.stage == Stage::Ready {
            self.kill_at = NEVER;
        }
        moved
    }

    /// Acts on whatever time has run out.
    pub(super) fn enforce(&mut self, step: &mut Step<'_>) {
        let header = self.link.header();
        if self.running.is_none() {
            let running = self.outbox.running(header);
            let since = header.job.0.began.load(Relaxed).min(step.now);
            self.running = self.checked(running).map(|number| (number, since));
        }
        if let (Some((number, since)), Some(timeout), None) =
            (self.running, step.task_timeout, self.stopping)
            && clock::after(since, timeout) <= step.now
        {
            self.revoke(step.pending);
            // If it has claimed another, this one has ended.
            if self.outbox.newest() == Some(number) {
                self.stop(step, number, None, true);
            }
        }
        if self.kill_at <= step.now {
            self.kill(if self.is_starting() && self.stopping.is_none() {
                Killed::SlowStart
            } else {
                Killed::Overdue
            });
        }
        if self.quota == 0 {
            self.dismiss(step.now, step.options.grace);
        }
    }

    /// If the process has ended, reaps it and says how. The job that it ran is charged with the
    /// death, and the others are pending again. It gives a reply too if no job was charged, and
    /// the worker never proved itself.
    pub(super) fn reap(
        &mut self,
        step: &mut Step<'_>,
        spare_unclaimed: bool,
    ) -> Option<Option<Reply>> {
        let Some(exit) = self.process.try_reap() else {
            self.alive_at = step.now;
            return None;
        };
        self.read(step);
        let mut unclaimed = VecDeque::new();
        self.revoke(if spare_unclaimed {
            step.pending
        } else {
            &mut unclaimed
        });
        let mut charged = false;
        while let Some(Job { label, .. }) =
            self.outbox.take_oldest().or_else(|| unclaimed.pop_front())
        {
            // What other workers made of this death must not seem to have come first.
            step.news.push(News::Reply {
                label,
                reply: self.explain(exit, step.options),
                at: self.alive_at,
            });
            charged = true;
        }
        Some((!charged && !self.proven).then(|| self.explain(exit, step.options)))
    }

    fn explain(&self, exit: Exit, options: &Options) -> Reply {
        if let Some(refusal) = &self.refusal {
            return Reply::Sent(Tag::Refused, refusal.clone());
        }
        let lost = |kind, message: String| Reply::Lost(Failure::text(kind, message));
        match (self.killed, self.stopping) {
            (Some(Killed::Link(Broken::Scribbled)), _) => {
                let kind = if let Exit::Signal(_) | Exit::Code(_) = exit { exit.describe().0 } else { ErrorKind::Codec };
                lost(kind, format!("{}, after it had overwritten the memory that it shares with its parent", exit.describe().1))
            }
            (Some(Killed::Link(Broken::NoMemory(len))), _) => {
                lost(ErrorKind::Codec, format!("there is no memory for its result of {len} bytes; return less"))
            }
            (Some(Killed::SlowStart), _) => lost(
                ErrorKind::NotStarted,
                "its process took too long to start; if `on_start` needs over a minute, set a `task_timeout` that covers it".to_owned(),
            ),
            (Some(Killed::Overdue), Some((_, late))) => {
                let what = if late { "timed out" } else { "was told to stop" };
                let message = format!("{what}, and was killed after a grace of {:?}", options.grace);
                Reply::Killed { failure: Failure::text(ErrorKind::Cancelled, message), late }
            }
            _ => {
                let (kind, message) = exit.describe();
                lost(kind, message + if let Exit::Signal(signal) = exit { options.hint(signal) } else { "" })
            }
        }
    }
}
