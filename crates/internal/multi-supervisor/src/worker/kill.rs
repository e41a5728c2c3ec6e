//! Cancelling a worker's job, ending the worker, and gathering what is known of its end.

use super::Worker;
use multi_link::life::{Event, Life, Order};
use multi_link::{ABANDONED, DISMISSED, Death, Why, relay};
use multi_os::Exit;
use multi_os::clock::{self, Moment};
use multi_os::descendants::Sweep;
use nix::sys::signal::Signal;
use std::sync::atomic::Ordering::Relaxed;

impl Worker {
    /// Carries out `order`. `cause` is the text of a cancellation, or `None` for a deadline.
    pub fn obey(&mut self, order: Order, cause: Option<&str>, now: Moment) {
        match order {
            Order::Expire | Order::Cancel => {
                self.notes.has_timed_out = cause.is_none();
                if let Some(ticket) = self.jobs.front() {
                    self.header().cancel(ticket.number, cause);
                }
            }
            Order::Dismiss => self.is_dismissed = true,
            Order::Kill(why) => {
                self.ending_since = Some(now);
                let was_stopped = self.find_children();
                if self.should_be_asked(why, now) && self.process.kill(multi_crash::ASK) == Ok(true)
                {
                    was_stopped.then(|| self.process.kill(Signal::SIGCONT));
                    self.notes.was_asked = true;
                    return self.on(Event::Asked, now);
                }
                match self.process.kill(Signal::SIGKILL) {
                    // It has died by itself, which is what its job's error will say.
                    Ok(false) if !matches!(why, Why::Link(_)) => return,
                    killed => self.notes.unkillable = killed.err(),
                }
            }
        }
        if order == Order::Dismiss || self.notes.unkillable.is_some() {
            self.tell_to_leave(self.notes.unkillable.map_or(DISMISSED, |_| ABANDONED));
        }
        self.on(Event::Ordered(order), now);
    }

    /// Has it leave as if by its own choice, so that it is replaced.
    pub(super) fn recycle(&mut self, now: Moment) {
        self.tell_to_leave(DISMISSED);
        self.on(Event::Left, now);
    }

    fn tell_to_leave(&self, word: u32) {
        let orders = &self.header().orders;
        orders.dismissed.store(word, Relaxed);
        orders.new_job.notify();
        orders.changed.notify();
    }

    /// Whether it is to say where it is stuck before it is killed. One that is crashing has said so.
    fn should_be_asked(&self, why: Why, now: Moment) -> bool {
        multi_crash::IS_ON
            && matches!(self.life, Life::Stopping { .. })
            && matches!(why, Why::Overdue { late } if late || self.is_past_deadline(now))
            && !self.connection.link.record().is_dying()
    }

    fn is_past_deadline(&self, now: Moment) -> bool {
        self.jobs.iter().any(|it| it.deadline <= now)
    }

    /// Where no limit carries its mark, its descendants are best found through its children, which
    /// works only while it lives. True if it has been stopped for that.
    fn find_children(&mut self) -> bool {
        let is_stopped = !self.mark.fits_limit()
            && !self.is_confined_fork()
            && self.process.kill(Signal::SIGSTOP) == Ok(true);
        if is_stopped {
            let mark_counter = &self.connection.link.header().mark_counter;
            let sweep = self
                .sweep
                .get_or_insert_with(|| mark_counter.sweep(self.mark, None));
            mark_counter.show(sweep, self.mark, self.process.pid());
        }
        is_stopped
    }

    /// Such a one can start no process, and its parent could not look for any.
    pub(super) fn is_confined_fork(&self) -> bool {
        self.options.is_confined() && self.confined.is_none()
    }

    fn was_cut_short(&self) -> bool {
        !self.jobs.is_empty() || self.ready_at.is_none()
    }

    /// What is known of its end. Call it once, when it has been reaped.
    pub fn death(&mut self, exit: Exit) -> Death {
        let signal = match exit {
            Exit::Signal(signal) => Some(signal),
            _ => None,
        };
        let killed = self.life.killed();
        let record = self.was_cut_short().then(|| self.connection.link.record());
        let crash = record.and_then(|it| it.take(signal, killed.is_some()));
        let output = self.connection.output.take_captured();
        if let (Some(refusal), Some(output)) = (&mut self.notes.refusal, &output) {
            relay::append_output(refusal.body.to_mut(), output);
        }
        self.notes.unanswered = self.unanswered().and_then(|it| it.errors.take_captured());
        Death {
            pid: self.process.pid(),
            exit: crash.as_ref().map_or(exit, |it| Exit::Signal(it.signal)),
            crash,
            killed,
            is_past_deadline: self.is_past_deadline(clock::now()),
            output,
            notes: std::mem::take(&mut self.notes),
        }
    }

    /// What must end with it. Call it once, when it has been reaped, and before `death`.
    pub fn sweep(&mut self) -> Option<Sweep> {
        self.process.close();
        // One that could not be killed may yet be waiting for them.
        let is_needed = (self.was_cut_short() || self.options.kill_descendants)
            && self.notes.unkillable.is_none()
            && !self.is_confined_fork();
        let (found, job) = (self.sweep.take(), self.jobs.back().map(|it| it.number));
        let mark_counter = &self.header().mark_counter;
        let mut sweep =
            is_needed.then(|| found.unwrap_or_else(|| mark_counter.sweep(self.mark, job)))?;
        if self.unanswered().is_some() {
            // The host's program has set no limit.
            sweep.add_variable(self.mark);
        }
        Some(sweep)
    }
}
