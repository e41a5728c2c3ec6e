//! The parent's handle on one worker.

use super::death::Death;
use super::descriptors::Descriptors;
use super::jobs::{Jobs, Ticket};
use super::life::{Event, Life, Order, Why};
use super::reply::Reply;
use super::rules::Rules;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::crash;
use crate::link::{
    ABANDONED, Broken, DISMISSED, Frame, Head, Header, Inbox, Link, Message, Outbox, START, Tag,
};
use crate::output::Output;
use crate::sys::{self, Exit, Process, Socket};
use multi_runtime::descendants::{Mark, Sweep};
use multi_wire::attach::Attachment;
use multi_wire::relay;
use nix::sys::signal::Signal;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

/// The first pause between two looks at a process that should end.
const GLANCE: u64 = MILLISECOND / 20;

/// A process that has just been forked or launched.
pub(crate) struct Newborn {
    pub process: Process,
    pub mark: Mark,
    pub link: Link,
    pub output: Option<Output>,
    /// When that began.
    pub at: Moment,
}

pub(super) struct Worker {
    pub process: Process,
    pub mark: Mark,
    /// Its descendants, as they were found before it was killed.
    sweep: Option<Sweep>,
    slot: usize,
    link: Link,
    inbox: Inbox,
    outbox: Outbox,
    output: Option<Output>,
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
    was_asked: bool,
    /// Whether its job was last cancelled for a deadline, its own or its caller's.
    has_timed_out: bool,
    /// Its memory at the last check, and whether that was more than at the one before.
    resident: u64,
    pub is_growing: bool,
    cpu_time: Option<Duration>,
}

impl Worker {
    pub fn new(slot: usize, newborn: Newborn, rules: &Rules) -> Self {
        let Newborn {
            process,
            mark,
            link,
            output,
            at,
        } = newborn;
        let (outbox, inbox) = link.parent_ends();
        Self {
            process,
            mark,
            sweep: None,
            slot,
            link,
            inbox,
            outbox,
            output,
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
            was_asked: false,
            has_timed_out: false,
            resident: 0,
            is_growing: false,
            cpu_time: None,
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
        let most = rules.options.max_result_size;
        let mut read = || loop {
            let before = self.held.len();
            while self.output.is_none()
                && let Some((head, value)) = self.inbox.next_short(most)
            {
                self.answer(head, value, jobs)?;
            }
            if self.held.len() < before {
                self.note_reply(now, rules);
            }
            match self.inbox.next(most)? {
                Some(frame) => self.receive(frame, jobs, descriptors, now, rules)?,
                None => return Ok(()),
            }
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
                if head.job == START {
                    self.output.as_ref().map(Output::take);
                    self.header().orders.acknowledged.store(START, Release);
                }
            }
            Tag::Refused => {
                self.refusal = Some(message);
                self.on(Event::Left, now, rules);
            }
            Tag::Leaving => self.on(Event::Left, now, rules),
            Tag::Fetch => {
                let argument = match current {
                    Some(ticket) => Arc::from(ticket.argument.take().unwrap_or_default()),
                    None if self.ready_at.is_none() => Arc::clone(&rules.start_argument),
                    None => return Err(Broken::Scribbled),
                };
                // If they cannot be sent, the worker finds them missing, and says so.
                if let Some(Ok(socket)) = fds.pop().map(Socket::new) {
                    let _ = socket.send(&[0], &argument.extras().attachments, false);
                }
                self.outbox.begin(argument);
            }
            Tag::FetchDirectory => {
                let source = current.ok_or(Broken::Scribbled)?.source;
                self.outbox.begin(jobs.directory_of(source));
            }
            tag => {
                if let Some(output) = self.output.as_ref().map(Output::take)
                    && tag.is_failure()
                {
                    relay::append_output(message.body.to_mut(), &output);
                }
                if sent > 0 {
                    let extras = message.extras_mut();
                    extras.missing = sent.saturating_sub(fds.len());
                    extras.attachments = fds.into_iter().map(Attachment::from).collect();
                }
                self.answer(head, message, jobs)?;
                self.note_reply(now, rules);
            }
        }
        Ok(())
    }

    /// Ends its oldest job. Follow it with [`note_reply`](Self::note_reply).
    #[inline(always)]
    fn answer(
        &mut self,
        head: Head,
        message: impl Into<Message>,
        jobs: &mut Jobs,
    ) -> Result<(), Broken> {
        let Head { tag, job, at, .. } = head;
        let current = self.held.front().filter(|it| it.number == job);
        let &Ticket { source, index, .. } = current.ok_or(Broken::Scribbled)?;
        self.held.pop_front();
        self.unacknowledged = Some(job);
        let reply = Reply {
            index,
            tag,
            message: message.into(),
            at,
        };
        jobs.answer(source, reply);
        Ok(())
    }

    fn note_reply(&mut self, now: Moment, rules: &Rules) {
        self.replied_at = Some(now);
        (self.on_trial, self.dismissed) = (false, self.dismissed || rules.one_job);
        self.on(Event::Replied, now, rules);
    }

    /// Lets it claim another job, unless it has been killed.
    pub fn acknowledge(&mut self) {
        if let Some(job) = self
            .unacknowledged
            .take()
            .filter(|_| self.life.killed().is_none())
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
            && self.life.killed().is_none()
        {
            self.obey(Order::Kill(Why::Link(Broken::Scribbled)), None, now, rules);
        }
        let mut cancelled = None;
        if let Some(ticket) = self.held.front() {
            let (began, deadline) = (self.header().began(), ticket.deadline);
            cancelled = jobs.cancellation(ticket.source);
            self.on(Event::Claimed { began, deadline }, now, rules);
        } else if jobs.unclaimed.all() > 0 {
            self.on(Event::Needed, now, rules);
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
        // A pidfd tells of its end by itself. The pauses grow, in case it does not end after all.
        let is_polled = self.process.pidfd().is_some() && !self.suspected;
        let least = if is_polled { MILLISECOND } else { GLANCE };
        let glance = |since: Moment| now + (now.saturating_sub(since) / 4).max(least);
        let order = self.life.next().map_or(NEVER, |(at, _)| at);
        order.min(self.ending_since.map_or(NEVER, glance))
    }

    pub fn obey(&mut self, order: Order, cause: Option<&str>, now: Moment, rules: &Rules) {
        match order {
            Order::Expire | Order::Cancel => {
                self.has_timed_out = cause.is_none();
                self.held
                    .front()
                    .inspect(|it| self.header().cancel(it.number, cause));
            }
            Order::Dismiss => self.dismissed = true,
            Order::Kill(why) => {
                self.ending_since = Some(now);
                let was_stopped = self.find_children();
                if self.should_be_asked(why, now) && self.process.kill(crash::ASK) == Ok(true) {
                    was_stopped.then(|| self.process.kill(Signal::SIGCONT));
                    self.was_asked = true;
                    return self.on(Event::Asked, now, rules);
                }
                match self.process.kill(Signal::SIGKILL) {
                    // It died by itself, and that is the story.
                    Ok(false) if !matches!(why, Why::Link(_)) => return,
                    killed => self.unkillable = killed.err(),
                }
            }
        }
        if order == Order::Dismiss || self.unkillable.is_some() {
            let header = self.header();
            let word = self.unkillable.map_or(DISMISSED, |_| ABANDONED);
            header.orders.dismissed.store(word, Relaxed);
            header.orders.new_job.notify();
            header.orders.changed.notify();
        }
        self.on(Event::Ordered(order), now, rules);
    }

    /// Without a mark in its limit, it is the surest way to its descendants, and only while it lives.
    /// This says whether it has been stopped for that.
    fn find_children(&mut self) -> bool {
        let is_needed = !self.mark.fits_limit();
        let is_stopped = is_needed && self.process.kill(Signal::SIGSTOP) == Ok(true);
        if is_stopped {
            let trail = &self.link.header().trail;
            let sweep = self
                .sweep
                .get_or_insert_with(|| trail.sweep(self.mark, None));
            trail.show(sweep, self.mark, self.process.pid());
        }
        is_stopped
    }

    /// What must end with it. Call it once, when it has been reaped.
    pub fn sweep(&mut self, rules: &Rules) -> Option<Sweep> {
        self.process.close();
        let was_cut_short = !self.held.is_empty() || self.ready_at.is_none();
        // One that still runs may yet be waiting for them.
        let is_due = (was_cut_short || rules.options.kill_descendants) && self.unkillable.is_none();
        let (found, job) = (self.sweep.take(), self.held.back().map(|it| it.number));
        is_due.then(|| found.unwrap_or_else(|| self.header().trail.sweep(self.mark, job)))
    }

    /// Kills it if it has touched more memory than it may. False if it has not run since the last
    /// check, so that there was nothing to read.
    pub fn check_memory(&mut self, now: Moment, rules: &Rules) -> bool {
        let (pid, ceiling) = (self.process.pid(), self.header().ceiling.load(Relaxed));
        self.is_growing = false;
        if ceiling == 0 {
            return false;
        }
        let cpu_time = sys::cpu_time_of(pid);
        if std::mem::replace(&mut self.cpu_time, cpu_time).is_some_and(|it| Some(it) == cpu_time) {
            return false;
        }
        let resident = sys::memory_of(pid).map_or(0, |it| it.resident);
        self.is_growing = std::mem::replace(&mut self.resident, resident) < resident;
        // The worker raises its ceiling before it takes a buffer, and lowers it afterwards.
        if resident > ceiling.max(self.header().ceiling.load(Relaxed)) {
            self.obey(Order::Kill(Why::Memory), None, now, rules);
        }
        true
    }

    /// What is known of its end. Call it once, when it has been reaped.
    pub fn death(&mut self, exit: Exit) -> Death {
        let matters = !self.held.is_empty() || self.ready_at.is_none();
        let signal = match exit {
            Exit::Signal(signal) => Some(signal),
            _ => None,
        };
        let killed = self.life.killed();
        let crash = matters.then(|| self.link.record().take(signal, killed.is_some()));
        let crash = crash.flatten();
        Death {
            pid: self.process.pid(),
            exit: crash.as_ref().map_or(exit, |it| Exit::Signal(it.signal)),
            crash,
            killed,
            was_asked: self.was_asked,
            has_timed_out: self.has_timed_out,
            is_past_deadline: self.is_past_deadline(clock::now()),
            unkillable: self.unkillable,
            refusal: self.refusal.take(),
            output: self.output.as_ref().map(Output::take),
        }
    }

    fn is_past_deadline(&self, now: Moment) -> bool {
        self.held.iter().any(|it| it.deadline <= now)
    }

    /// Whether it is to say where it is stuck before it is killed. One that is crashing has said so.
    fn should_be_asked(&self, why: Why, now: Moment) -> bool {
        crash::IS_ON
            && matches!(self.life, Life::Stopping { .. })
            && matches!(why, Why::Overdue { late } if late || self.is_past_deadline(now))
            && !self.link.record().is_dying()
    }
}
