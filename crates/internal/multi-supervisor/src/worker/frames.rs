//! Acting on what a worker sends.

use super::Worker;
use crate::mode::Mode;
use multi_jobs::{Jobs, Printed};
use multi_link::credit::{self, Credit};
use multi_link::life::{Event, Life};
use multi_link::{Broken, Descriptors, Ending, Frame, Head, Message, START, Tag, Why, relay};
use multi_os::Socket;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_wire::attach::Attachment;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

impl Worker {
    /// Whether it has sent something. `read` takes no more than was there at this call.
    #[inline]
    pub fn has_sent(&mut self, now: Moment) -> bool {
        self.look(|worker| worker.connection.inbox.look(), now)
    }

    /// Looks at one of its rings. If that is broken, it is killed, and no ring is looked at again.
    #[inline]
    pub(super) fn look(
        &mut self,
        at_ring: impl FnOnce(&mut Self) -> Result<bool, Broken>,
        now: Moment,
    ) -> bool {
        !matches!(self.life, Life::Killed(Why::Link(_)))
            && at_ring(self).unwrap_or_else(|broken| {
                self.kill_for(broken, now);
                false
            })
    }

    /// Whether a long message is on its way.
    pub fn is_sending(&self) -> bool {
        self.connection.inbox.is_midway()
    }

    /// Acts on its frames. It must hold every job that it had claimed at the last `has_sent`.
    pub fn read(
        &mut self,
        mode: &Mode,
        jobs: &mut Jobs,
        descriptors: &mut Descriptors,
        now: Moment,
    ) {
        let most = self.options.max_result_size;
        // One look at its pipes serves all the jobs that have ended by now.
        let mut printed = None;
        let mut read = || loop {
            // Tiny values take this shorter way, which makes a map of them a third faster.
            let before = self.jobs.len();
            while !self.connection.output.is_captured()
                && let Some((head, value)) = self.connection.inbox.next_short(most)
            {
                match head.tag {
                    Tag::Reply => self.keep_streamed(head, value.into())?,
                    _ => self.answer((head, value.into()), &mut printed, jobs, now)?,
                }
            }
            if self.jobs.len() < before {
                self.note_reply(mode, now);
            }
            match self.connection.inbox.next(most)? {
                Some((head, _)) if head.tag == Tag::Descriptors => {
                    self.receive_descriptors(head.job, descriptors)?;
                }
                Some(frame) => {
                    let frame = self.attach(frame, descriptors)?;
                    self.receive(frame, &mut printed, mode, jobs, now)?;
                }
                None => return self.deliver_streamed(jobs),
            }
        };
        if let Err(broken) = read() {
            // What came before is sound.
            let _ = self.deliver_streamed(jobs);
            return self.kill_for(broken, now);
        }
        if let Some(ticket) = self
            .connection
            .answered
            .as_ref()
            .filter(|_| printed.is_some())
        {
            self.connection.output.note_answered(ticket.number);
        }
        if self.is_sending() {
            if self.jobs.is_empty() && self.ready_at.is_some() {
                return self.kill_for(Broken::Corrupt, now);
            }
            self.on(Event::Sending, now);
        }
        // Otherwise the client does, once it has told the stopping rules of the reply.
        if !self.options.can_stop_group() {
            self.acknowledge();
        }
        self.header().orders.changed.notify();
    }

    fn receive_descriptors(&mut self, job: u64, shared: &mut Descriptors) -> Result<(), Broken> {
        let Some(own) = &mut self.socket else {
            shared.receive(self.slot, job);
            return Ok(());
        };
        own.receive()?;
        // Each such frame would cost the parent a system call.
        match self.options.is_confined() && !own.has_early() {
            true => Err(Broken::Corrupt),
            false => Ok(()),
        }
    }

    /// Adds to a frame the descriptors that have come ahead of it.
    fn attach(
        &mut self,
        (head, mut message): Frame,
        descriptors: &mut Descriptors,
    ) -> Result<Frame, Broken> {
        let sent = usize::from(head.descriptors);
        if sent > 0 {
            let extras = message.extras_mut();
            extras.attachments = match &mut self.socket {
                Some(own) => own.take(head.job, self.options.is_confined())?,
                None => {
                    let fds = descriptors.take(self.slot, head.job);
                    fds.into_iter().map(Attachment::from).collect()
                }
            };
            extras.missing = sent.saturating_sub(extras.attachments.len());
        }
        Ok((head, message))
    }

    fn receive(
        &mut self,
        (head, mut message): Frame,
        printed: &mut Option<Printed>,
        mode: &Mode,
        jobs: &mut Jobs,
        now: Moment,
    ) -> Result<(), Broken> {
        let current = self.jobs.front_mut().filter(|it| it.number == head.job);
        match head.tag {
            // Each would give it more time.
            Tag::Ready | Tag::Refused if self.ready_at.is_some() => return Err(Broken::Corrupt),
            Tag::Leaving | Tag::Refused if mem::replace(&mut self.has_left, true) => {
                return Err(Broken::Corrupt);
            }
            Tag::Confined => self.note_confined(&message, now)?,
            Tag::Ready => {
                self.measure_base(now);
                self.ready_at = Some(head.at.clamp(self.started_at, now.max(self.started_at)));
                self.on(Event::Ready, now);
                self.preload = None;
                if head.job == START {
                    self.connection.output.take_captured();
                    self.header().orders.acknowledged.store(START, Release);
                }
                if mode.is_pool() {
                    let barrier = self.printed(Some(0), now).barrier;
                    jobs.wait_for(&Printed { barrier, until: 0 });
                }
            }
            Tag::Refused => {
                self.notes.refusal = Some(message);
                self.on(Event::Left, now);
            }
            Tag::Leaving => self.on(Event::Left, now),
            Tag::Fetch => {
                let argument = match (current, mode) {
                    (Some(ticket), _) => Arc::from(ticket.argument.take().unwrap_or_default()),
                    (None, Mode::Pool { start_argument, .. }) if self.ready_at.is_none() => {
                        Arc::clone(start_argument)
                    }
                    _ => return Err(Broken::Corrupt),
                };
                self.send_argument(argument, message, now);
            }
            Tag::FetchDirectory => {
                let client = current.ok_or(Broken::Corrupt)?.client;
                self.connection.outbox.begin(jobs.directory_of(client));
            }
            Tag::FetchPipes if self.options.is_confined() => return Err(Broken::Corrupt),
            Tag::FetchPipes => self.ask_for_pipes(socket_of(message))?,
            Tag::Log => return Err(Broken::Corrupt),
            Tag::Withdrawn => {}
            Tag::Reply => self.keep_streamed(head, message)?,
            tag => {
                if let Some(output) = self.connection.output.take_captured()
                    && tag.is_failure()
                {
                    relay::append_output(message.body.to_mut(), &output);
                }
                self.answer((head, message), printed, jobs, now)?;
                self.note_reply(mode, now);
            }
        }
        Ok(())
    }

    /// If its descriptors cannot be sent, the worker finds them missing, and says so.
    fn send_argument(&mut self, argument: Arc<Message>, request: Message, now: Moment) {
        let extras = argument.extras();
        if let Some(confined) = &mut self.confined {
            if let Some(budget) = &mut confined.budget {
                budget.argument = (argument.body.len() + extras.bulk.len()) as u64;
            }
            self.connection.unsent = Some((argument, clock::after(now, Socket::PATIENCE)));
            return;
        }
        if let Some(socket) = socket_of(request) {
            let _ = socket.send(&[0], &extras.attachments);
        }
        self.connection.outbox.begin(argument);
    }

    /// Sends a confined worker the argument that it has asked for. It says when to try again.
    #[inline]
    pub(super) fn send_unsent(&mut self, now: Moment) -> Moment {
        let (Some((argument, until)), Some(own)) = (self.connection.unsent.take(), &self.socket)
        else {
            return NEVER;
        };
        let fds = &argument.extras().attachments;
        let sent = (!fds.is_empty()).then(|| own.socket.send(&[0], fds));
        if now < until && sent.is_some_and(|it| Socket::is_crowded(&it)) {
            self.connection.unsent = Some((argument, until));
            return now + MILLISECOND;
        }
        self.connection.outbox.begin(argument);
        NEVER
    }

    #[inline(always)]
    fn keep_streamed(&mut self, head: Head, message: Message) -> Result<(), Broken> {
        if !(self.jobs.front()).is_some_and(|it| it.number == head.job && it.streams) {
            return Err(Broken::Corrupt);
        }
        let len = message.body.len() + message.extras().bulk.len();
        let cost = credit::cost(len, head.descriptors.into());
        self.connection.streamed.push(message, cost);
        self.connection.streamed_sum += cost;
        Ok(())
    }

    #[inline(always)]
    fn deliver_streamed(&mut self, jobs: &mut Jobs) -> Result<(), Broken> {
        let connection = &mut self.connection;
        let Some(ticket) = self
            .jobs
            .front()
            .filter(|_| !connection.streamed.is_empty())
        else {
            return Ok(());
        };
        let credit = Credit {
            link: connection.link.clone(),
            sum: connection.streamed_sum,
        };
        jobs.deliver_streamed(ticket.client, &mut connection.streamed, credit)
    }

    /// Ends its oldest job. Follow it with [`note_reply`](Self::note_reply).
    #[inline(always)]
    fn answer(
        &mut self,
        (head, message): Frame,
        printed: &mut Option<Printed>,
        jobs: &mut Jobs,
        now: Moment,
    ) -> Result<(), Broken> {
        self.deliver_streamed(jobs)?;
        self.try_read_log(true, jobs, now)?;
        let nothing = Printed::default();
        let printed = match head.was_quiet && !jobs.waits_for_output() {
            true => &nothing,
            false => printed.get_or_insert_with(|| self.printed(Some(head.job), now)),
        };
        let ticket = self.jobs.front().filter(|it| it.number == head.job);
        let ticket = ticket.ok_or(Broken::Corrupt)?;
        jobs.finish_after(printed, ticket, head.at, Ending::Sent(head.tag, message));
        self.connection.answered = self.jobs.pop_front().map(|it| it.without_argument());
        if let Some(confined) = &mut self.confined {
            (confined.answered, confined.could_claim_since) = (confined.answered + 1, now);
        }
        Ok(())
    }

    fn note_reply(&mut self, mode: &Mode, now: Moment) {
        self.is_unproven = false;
        self.is_dismissed |= mode.is_one_task();
        self.on(Event::Replied, now);
    }

    /// Lets it claim another job, unless it has been killed.
    pub fn acknowledge(&self) {
        if let Some(ticket) = &self.connection.answered
            && self.life.killed().is_none()
        {
            self.header()
                .orders
                .acknowledged
                .store(ticket.number, Release);
        }
    }
}

/// The socket through which a worker asks to be sent descriptors.
fn socket_of(mut message: Message) -> Option<Socket> {
    let fd = message.take_extras().attachments.pop()?.into_fd();
    fd.and_then(Socket::new).ok()
}
