//! The parent's handle on one worker.

use super::descriptors::Descriptors;
use super::jobs::{Jobs, Ticket};
use super::life::{Event, Life, Order, Why};
use super::reply::Reply;
use super::rules::Rules;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::link::{ABANDONED, Broken, DISMISSED, Frame, Header, Inbox, Link, Message, Outbox, Tag};
use crate::sys::{Exit, Process, Socket};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_wire::attach::Attachment;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// The first pause between two looks at a process that should end.
const GLANCE: u64 = MILLISECOND / 20;

/// A process that has just been forked or launched.
pub(crate) struct Newborn {
    pub process: Process,
    pub link: Link,
    /// When that began.
    pub at: Moment,
}

pub(super) struct Worker {
    pub process: Process,
    slot: usize,
    link: Link,
    inbox: Inbox,
    outbox: Outbox,
    pub life: Life,
    /// The jobs that it has claimed and not answered, oldest first.
    pub held: VecDeque<Ticket>,
    pub born: Moment,
    pub ready_at: Option<Moment>,
    pub replied_at: Option<Moment>,
    /// The last job that it has answered, until it is told that the reply has been acted on.
    unacknowledged: Option<u64>,
    /// The source and the index of the job that it was born with.
    pub born_with: Option<(u64, usize)>,
    /// Whether it was started in place of another before a job needed it, and has had none.
    pub on_trial: bool,
    pub dismissed: bool,
    /// Since when its end is expected.
    ending_since: Option<Moment>,
    /// Whether its handle has been ready. It is not polled again then.
    pub suspected: bool,
    /// Why it could not start, in its own words.
    refusal: Option<Message>,
    /// Why the OS would not kill it.
    unkillable: Option<nix::Error>,
}

impl Worker {
    pub fn new(slot: usize, Newborn { process, link, at }: Newborn, rules: &Rules) -> Self {
        let (outbox, inbox) = link.parent_ends();
        Self {
            process,
            slot,
            link,
            inbox,
            outbox,
            life: Life::new(at, &rules.timing),
            held: VecDeque::new(),
            born: at,
            ready_at: None,
            replied_at: None,
            unacknowledged: None,
            born_with: None,
            on_trial: false,
            dismissed: false,
            ending_since: None,
            suspected: false,
            refusal: None,
            unkillable: None,
        }
    }

    #[inline]
    pub fn header(&self) -> &Header {
        self.link.header()
    }

    /// Whether it will take the next job without first ending another.
    pub fn is_available(&self) -> bool {
        self.held.is_empty() && matches!(self.life, Life::Starting { .. } | Life::Idle { .. })
    }

    pub fn is_midway(&self) -> bool {
        self.inbox.is_midway()
    }

    pub fn suspect(&mut self, now: Moment) {
        self.suspected = true;
        self.ending_since.get_or_insert(now);
    }

    /// Reaps it, if there is a reason to think that it has ended. One that cannot be killed is
    /// given up.
    #[inline]
    pub fn ended(&mut self) -> Option<Exit> {
        self.ending_since?;
        self.process
            .try_reap()
            .or(self.unkillable.map(|_| Exit::Unknown))
    }

    #[inline]
    fn on(&mut self, event: Event, now: Moment, rules: &Rules) {
        self.life = self.life.on(event, now, &rules.timing);
        if self.life.is_ending() {
            self.ending_since.get_or_insert(now);
        }
    }

    /// Whether it has sent something. `read` takes no more than was there at this call.
    #[inline]
    pub fn look(&mut self, now: Moment, rules: &Rules) -> bool {
        !matches!(self.life, Life::Killed(Why::Link(_)))
            && self.inbox.look().unwrap_or_else(|broken| {
                self.obey(Order::Kill(Why::Link(broken)), None, now, rules);
                false
            })
    }

    /// Acts on its frames. It must hold every job that it had claimed at the last `look`.
    pub fn read(
        &mut self,
        jobs: &mut Jobs,
        descriptors: &mut Descriptors,
        now: Moment,
        rules: &Rules,
    ) {
        let mut read = || {
            while let Some(frame) = self.inbox.next(rules.options.max_result_size)? {
                self.receive(frame, jobs, descriptors, now, rules)?;
            }
            Ok(())
        };
        if let Err(broken) = read() {
            return self.obey(Order::Kill(Why::Link(broken)), None, now, rules);
        }
        if self.inbox.is_midway() {
            self.on(Event::Flowing, now, rules);
        }
        if !rules.heeded {
            self.acknowledge();
        }
        self.header().orders.changed.notify();
    }

    #[inline]
    fn receive(
        &mut self,
        (head, mut message): Frame,
        jobs: &mut Jobs,
        descriptors: &mut Descriptors,
        now: Moment,
        rules: &Rules,
    ) -> Result<(), Broken> {
        let sent = usize::from(head.descriptors);
        let mut fds = if sent > 0 {
            descriptors.take(self.slot, head.job)
        } else {
            Vec::new()
        };
        let current = self.held.front_mut().filter(|it| it.number == head.job);
        match head.tag {
            Tag::Ready => {
                self.ready_at = Some(head.at.clamp(self.born, now.max(self.born)));
                self.on(Event::Ready, now, rules);
            }
            Tag::Refused => {
                self.refusal = Some(message);
                self.on(Event::Left, now, rules);
            }
            Tag::Leaving => self.on(Event::Left, now, rules),
            Tag::Fetch => {
                let argument = match current {
                    Some(ticket) => std::mem::take(&mut ticket.job.argument),
                    None if self.ready_at.is_none() => rules.start_argument.clone(),
                    None => return Err(Broken::Scribbled),
                };
                // If they cannot be sent, the worker finds them missing, and says so.
                if let Some(Ok(socket)) = fds.pop().map(Socket::new) {
                    let _ = socket.send(&[0], &argument.extras().attachments, false);
                }
                self.outbox.begin(argument);
            }
            tag => {
                let (source, index) = current
                    .map(|it| (it.source, it.job.head.index))
                    .ok_or(Broken::Scribbled)?;
                self.held.pop_front();
                if sent > 0 {
                    let extras = message.extras_mut();
                    extras.missing = sent.saturating_sub(fds.len());
                    extras.attachments = fds.into_iter().map(Attachment::from).collect();
                }
                jobs.answer(
                    source,
                    Reply {
                        index,
                        tag,
                        message,
                        at: head.at,
                    },
                );
                (self.unacknowledged, self.replied_at) = (Some(head.job), Some(now));
                (self.on_trial, self.dismissed) = (false, self.dismissed || rules.one_job);
                self.on(Event::Replied, now, rules);
            }
        }
        Ok(())
    }

    /// Lets it claim another job, unless it has been killed.
    pub fn acknowledge(&mut self) {
        if let Some(job) = self
            .unacknowledged
            .take()
            .filter(|_| !matches!(self.life, Life::Killed(_)))
        {
            self.header().orders.acknowledged.store(job, Release);
        }
    }

    /// Does what is due, and says when to look again. It gives one order at most, so that between
    /// a cancellation and a kill the replies are always read.
    pub fn supervise(&mut self, jobs: &Jobs, now: Moment, rules: &Rules) -> Moment {
        match self.outbox.pump() {
            Ok(false) => {}
            Ok(true) => self.header().orders.changed.notify(),
            Err(broken) => self.obey(Order::Kill(Why::Link(broken)), None, now, rules),
        }
        // A worker sends its reply before it becomes free. So this one's frames have been changed.
        if !self.held.is_empty()
            && self.header().is_free()
            && !self.look(now, rules)
            && !matches!(self.life, Life::Killed(_))
        {
            self.obey(Order::Kill(Why::Link(Broken::Scribbled)), None, now, rules);
        }
        let mut cancelled = None;
        if let Some(ticket) = self.held.front() {
            let (began, deadline) = (self.header().began(), ticket.job.head.deadline);
            cancelled = jobs.cancellation(ticket.source);
            self.on(Event::Claimed { began, deadline }, now, rules);
        }
        match (self.life.next(), self.life, cancelled) {
            (Some((at, order)), ..) if at <= now => self.obey(order, None, now, rules),
            (_, Life::Running { .. }, Some(cause)) => {
                self.obey(Order::Cancel, cause.as_deref(), now, rules)
            }
            (_, Life::Starting { .. }, Some(cause)) if rules.one_job => {
                self.obey(Order::Cancel, cause.as_deref(), now, rules);
            }
            (_, Life::Idle { .. }, _) if self.dismissed => {
                self.obey(Order::Dismiss, None, now, rules)
            }
            _ => {}
        }
        // The pauses grow, in case it does not end after all.
        let glance = |since: Moment| now + (now.saturating_sub(since) / 4).max(GLANCE);
        let order = self.life.next().map_or(NEVER, |(at, _)| at);
        order.min(self.ending_since.map_or(NEVER, glance))
    }

    pub fn obey(&mut self, order: Order, cause: Option<&str>, now: Moment, rules: &Rules) {
        let header = self.link.header();
        match order {
            Order::Expire | Order::Cancel => {
                self.held
                    .front()
                    .inspect(|it| header.cancel(it.number, cause));
            }
            Order::Dismiss => self.dismissed = true,
            Order::Kill(why) => {
                self.ending_since = Some(now);
                match self.process.kill() {
                    // It died by itself, and that is the story.
                    Ok(false) if !matches!(why, Why::Link(_)) => return,
                    killed => self.unkillable = killed.err(),
                }
            }
        }
        if order == Order::Dismiss || self.unkillable.is_some() {
            let word = self.unkillable.map_or(DISMISSED, |_| ABANDONED);
            header.orders.dismissed.store(word, Relaxed);
            header.orders.new_job.notify();
            header.orders.changed.notify();
        }
        self.on(Event::Ordered(order), now, rules);
    }

    /// A failure of its own, which the cause of a cancellation must not hide.
    fn survives(&self, what: &str, late: bool, error: nix::Error) -> Reply {
        let is_over = |it: &Ticket| it.job.head.deadline <= clock::now();
        let kind = match late || self.held.iter().any(is_over) {
            true => ErrorKind::TimedOut,
            false => ErrorKind::Failed,
        };
        let pid = self.process.pid();
        let message = format!(
            "{what}, and is still running: the OS refused to kill process {pid} ({error}); \
            start workers only after the program has changed its user"
        );
        Reply::text(kind, message)
    }

    /// What its end means for the job that it had, or would have had.
    pub fn explain(&self, exit: Exit, rules: &Rules) -> Reply {
        if let Some(message) = self.refusal.clone() {
            return Reply {
                message,
                ..Reply::bare(Tag::Refused)
            };
        }
        let (kind, how) = exit.describe();
        let (kind, message) = match self.life {
            Life::Killed(Why::Overdue { late }) => {
                let (tag, what) = match late {
                    true => (Tag::KilledLate, "timed out"),
                    false => (Tag::Killed, "was told to stop"),
                };
                if let Some(error) = self.unkillable {
                    return self.survives(what, late, error);
                }
                let message = format!(
                    "{what}, and was killed after a grace of {:?}",
                    rules.options.grace
                );
                return Reply::failed(tag, &Failure::text(ErrorKind::Cancelled, message));
            }
            Life::Killed(Why::SlowStart) => {
                let message = "its process took too long to start; if `on_start` needs over a minute, \
                    set a `task_timeout` that covers it";
                return Reply::failed(Tag::Refused, &Failure::text(ErrorKind::NotStarted, message));
            }
            Life::Killed(Why::Link(Broken::Scribbled)) => (
                if exit == Exit::Unknown {
                    ErrorKind::Codec
                } else {
                    kind
                },
                format!(
                    "{how}, after it had overwritten the memory that it shares with its parent"
                ),
            ),
            Life::Killed(Why::Link(Broken::NoMemory(len))) => (
                ErrorKind::Codec,
                format!("there is no memory for its result of {len} bytes; return less"),
            ),
            _ => (kind, how + rules.options.hint(exit)),
        };
        // When it died is not known. It counts as first, since others may have failed because of it.
        Reply {
            at: 0,
            ..Reply::text(kind, message)
        }
    }
}
