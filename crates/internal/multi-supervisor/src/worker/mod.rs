//! The parent's handle on one worker.

mod budget;
mod confined;
mod frames;
mod kill;
mod log;
mod memory;
mod output;
mod preload;

pub use confined::Confined;
pub use preload::Preload;

use super::mode::Mode;
use super::slots::Activity;
use memory::MemoryUse;
use multi_jobs::{Jobs, Streamed, TICK, Ticket};
use multi_link::life::{Event, Life, Order};
use multi_link::{Broken, Header, Inbox, Link, Message, Notes, Options, Outbox, OwnSocket, Why};
use multi_log::LogReader;
use multi_os::clock::{MILLISECOND, Moment, NEVER};
use multi_os::descendants::{Mark, Sweep};
use multi_os::{Child, Exit, Socket};
use multi_output::Output;
use output::Change;
use std::collections::VecDeque;
use std::sync::Arc;

/// The first pause between two looks at a process that should end.
const FIRST_PAUSE: u64 = MILLISECOND / 20;

/// A process that has just been forked or launched.
pub struct NewWorker {
    /// The slot that was reserved for it.
    pub slot: usize,
    /// The process.
    pub process: Child,
    /// What its descendants inherit.
    pub mark: Mark,
    /// The memory that it shares with its parent alone.
    pub link: Link,
    /// The pipes that it prints to.
    pub output: Output,
    /// Only if it is a copy of a program that has multi in a shared library.
    pub preload: Option<Preload>,
    /// The parent's end of a socket that it shares with no other worker.
    pub socket: Option<Socket>,
    /// Only if it is a pool's, and is to enter a sandbox.
    pub confined: Option<Confined>,
    /// When its start began.
    pub started_at: Moment,
}

/// The ways in which a worker and its parent reach each other.
struct Connection {
    link: Link,
    inbox: Inbox,
    outbox: Outbox,
    /// An argument whose descriptors the OS has refused for now, and until when they are tried again.
    unsent: Option<(Arc<Message>, Moment)>,
    change: Change,
    log: LogReader,
    output: Output,
    /// The last job that it has answered.
    answered: Option<Ticket>,
    /// The replies that this step has read from its running job.
    streamed: Streamed,
    /// The sum of what all its streamed replies have cost.
    streamed_sum: u64,
}

pub(super) struct Worker {
    pub slot: usize,
    pub process: Child,
    pub mark: Mark,
    options: Arc<Options>,
    connection: Connection,
    preload: Option<Preload>,
    pub socket: Option<OwnSocket>,
    pub confined: Option<Confined>,
    pub life: Life,
    /// Whether it has said that it is leaving, or cannot start.
    has_left: bool,
    /// The jobs that it has claimed and not answered, oldest first.
    pub jobs: VecDeque<Ticket>,
    pub memory: MemoryUse,
    pub started_at: Moment,
    pub ready_at: Option<Moment>,
    /// Whether it was started in place of another before a job needed it, and has had none.
    pub is_unproven: bool,
    pub is_dismissed: bool,
    /// Since when its end is expected.
    ending_since: Option<Moment>,
    /// Whether its descriptor has been ready. It is not polled again then.
    pub may_have_ended: bool,
    /// Its descendants, as they were found before it was killed.
    sweep: Option<Sweep>,
    notes: Notes,
}

impl Worker {
    pub fn new(new: NewWorker, options: Arc<Options>) -> Self {
        let (outbox, mut inbox) = new.link.parent_ends();
        inbox.longest_other = options.longest_error();
        Self {
            slot: new.slot,
            process: new.process,
            mark: new.mark,
            connection: Connection {
                log: LogReader::new(&new.link, options.is_confined()),
                link: new.link,
                inbox,
                outbox,
                unsent: None,
                change: Change::None,
                output: new.output,
                answered: None,
                streamed: Streamed::default(),
                streamed_sum: 0,
            },
            preload: new.preload,
            socket: new.socket.map(OwnSocket::new),
            confined: new.confined,
            has_left: false,
            life: Life::new(new.started_at, &options),
            options,
            jobs: VecDeque::new(),
            memory: MemoryUse::default(),
            started_at: new.started_at,
            ready_at: None,
            is_unproven: false,
            is_dismissed: false,
            ending_since: None,
            may_have_ended: false,
            sweep: None,
            notes: Notes::default(),
        }
    }

    #[inline]
    pub fn header(&self) -> &Header {
        self.connection.link.header()
    }

    pub fn activity(&self) -> Activity {
        match self.life {
            _ if !self.jobs.is_empty() => Activity::Busy,
            Life::Idle { .. } => Activity::Idle,
            Life::Starting { .. } => Activity::Starting,
            _ => Activity::Ending,
        }
    }

    /// The job that it has, or else the last that it has had.
    pub fn last_job(&self) -> Option<&Ticket> {
        self.jobs.back().or(self.connection.answered.as_ref())
    }

    pub fn expect_end(&mut self, now: Moment) {
        self.may_have_ended = true;
        self.ending_since.get_or_insert(now);
    }

    /// Reaps it, if there is a reason to think that it has ended. One that cannot be killed is
    /// given up.
    #[inline]
    pub fn try_reap(&mut self) -> Option<Exit> {
        self.ending_since?;
        let given_up = self.notes.unkillable.map(|_| Exit::Unknown);
        self.process.try_reap().or(given_up)
    }

    #[inline]
    fn on(&mut self, event: Event, now: Moment) {
        self.life = self.life.on(event, now, &self.options);
        if self.life.is_ending() {
            self.ending_since.get_or_insert(now);
        }
    }

    pub fn kill_for(&mut self, broken: Broken, now: Moment) {
        self.obey(Order::Kill(Why::Link(broken)), None, now);
    }

    /// Does what is due, and says when to visit it again. It gives one order at most, so that
    /// between a cancellation and a kill the replies are always read.
    pub fn supervise(&mut self, mode: &Mode, jobs: &Jobs, now: Moment) -> Moment {
        let change_at = self.change_pipes(now).min(self.send_unsent(now));
        if self.is_confined_fork() {
            // No supervisor polls it.
            self.drain_socket(now);
        }
        match self.connection.outbox.pump() {
            Ok(false) => {}
            Ok(true) => self.header().orders.changed.notify(),
            Err(broken) => self.kill_for(broken, now),
        }
        // A worker replies before it becomes free. If it is free and owes a reply, its ring is corrupt.
        if !self.jobs.is_empty()
            && self.header().is_free()
            && !self.has_sent(now)
            && self.life.killed().is_none()
        {
            self.kill_for(Broken::Corrupt, now);
        }
        // It could print nothing more, even once the disk has room again.
        if self.connection.output.has_failed() && !self.is_dismissed {
            self.obey(Order::Dismiss, None, now);
        }
        let mut cancelled = None;
        if let Some(ticket) = self.jobs.front() {
            let (began, deadline) = (self.header().began(), ticket.deadline);
            let client = ticket.client;
            cancelled = jobs.cancellation(client);
            cancelled.inspect(|_| self.bound_graces(client, now));
            self.on(Event::Claimed { began, deadline }, now);
        } else if jobs.unclaimed() > 0 {
            self.on(Event::Needed, now);
        }
        match (self.life.next(), self.life, cancelled) {
            (Some((at, order)), ..) if at <= now => self.obey(order, None, now),
            (_, Life::Running { .. }, Some(cause)) => {
                self.obey(Order::Cancel, cause.as_deref(), now)
            }
            (_, Life::Starting { .. }, Some(cause)) if mode.is_one_task() => {
                self.obey(Order::Cancel, cause.as_deref(), now);
            }
            (_, Life::Idle { .. }, _) if self.is_dismissed => self.obey(Order::Dismiss, None, now),
            (_, Life::Idle { .. }, _) if self.confined.as_ref().is_some_and(|it| it.is_closed) => {
                self.recycle(now);
            }
            _ => {}
        }
        let answer_by = match self.preload {
            Some(_) => self.check_preload(now),
            None => NEVER,
        };
        let mut next_order = answer_by
            .min(change_at)
            .min(self.life.next().map_or(NEVER, |(at, _)| at));
        if self.connection.log.has_unread() {
            next_order = next_order.min(now + TICK / 5);
        }
        let Some(since) = self.ending_since else {
            return next_order;
        };
        // A pidfd tells of its end by itself. The pauses grow, in case it does not end after all.
        let is_polled = self.process.pidfd().is_some() && !self.may_have_ended;
        let least = if is_polled { MILLISECOND } else { FIRST_PAUSE };
        next_order.min(now + (now.saturating_sub(since) / 4).max(least))
    }
}
