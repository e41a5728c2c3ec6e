//! Taking one job after another from the queue.

use super::Server;
use crate::growth::Growth;
use crate::job::Run;
use crate::port::{InFork, Need, Port};
use crate::{memory, signals};
use multi_link::{Claim, JobHead, QueueReader, Tag};
use multi_os::clock::{self, Moment};
use multi_runtime::generation;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A worker's place in the queue.
struct Place {
    queue: QueueReader,
    /// The index before which it knows the items, if it is a fork.
    snapshot: Option<usize>,
    had_socket: bool,
    /// The parent is notified after the next claim, which shows how much it is needed.
    unsent_notice: Option<Need>,
}

impl Place {
    /// If a task closes the socket, a new worker takes over once descriptors are to pass.
    fn lacks_socket(&self, port: &Port) -> bool {
        self.had_socket && !port.has_socket()
    }
}

impl Server<'_> {
    /// A worker with a `snapshot` leaves as soon as it has nothing to do.
    pub(super) fn run_queue(&mut self, snapshot: Option<usize>, run: Run<'_>) {
        let (header, options) = (self.port.header, self.options);
        let mut place = Place {
            queue: QueueReader::new(Arc::clone(&self.port.memory), self.port.slot),
            snapshot,
            had_socket: self.port.has_socket(),
            unsent_notice: Some(Need::Parent),
        };
        place.queue.is_timed = options.task_timeout.is_some();
        self.port.stamps_values = options.can_stop_group();
        self.announce();
        for _ in 0..options.recycle_after.unwrap_or(usize::MAX) {
            let answered = match self.port.in_fork {
                None => self.run_next(&mut place, run),
                Some(in_fork) => self.run_next_in_fork(in_fork, &mut place, run),
            };
            let Some((number, needs_parent)) = answered else {
                break;
            };
            if header.finish() || needs_parent {
                self.port.wait_until_acknowledged(number);
            }
            if (self.port.passes_descriptors && place.lacks_socket(&self.port))
                || self.growth.as_ref().is_some_and(Growth::must_leave)
            {
                break;
            }
        }
        self.port.send(Tag::Leaving, 0, 0, &[]);
        // The parent of one that is dismissed already waits for its end, but not for a reply.
        if place.unsent_notice.is_some() || header.orders.dismissed.load(Relaxed) == 0 {
            self.port.notify(Need::Parent);
        }
    }

    /// Waits for a job, and runs it. It gives its number, and says whether the next must wait until the
    /// parent has read the reply. `None` if the worker is to leave.
    #[inline(always)]
    fn run_next(&mut self, place: &mut Place, run: Run<'_>) -> Option<(u64, bool)> {
        let (number, head, began) = self.claim(place)?;
        let can_stop = match self.run_job(number, &head, began, run) {
            Tag::Value => self.options.success_can_stop,
            _ => self.options.error_can_stop,
        };
        // What is printed before the acknowledgement is this job's. And a confined worker's parent keeps
        // the descriptors of one job at a time.
        let needs_parent = self.options.capture_output.is_some()
            || (self.port.is_confined && self.port.sent_descriptors_for == Some(number));
        Some((number, can_stop || needs_parent))
    }

    /// As [`run_next`](Self::run_next). The fork is made before there is a job, so no call waits for that.
    #[cold]
    fn run_next_in_fork(
        &mut self,
        in_fork: InFork,
        place: &mut Place,
        run: Run<'_>,
    ) -> Option<(u64, bool)> {
        memory::estimate_for_forks();
        let forked = in_fork(&mut || {
            self.generation = generation();
            self.port.connect_log(true);
            signals::wake_through(self.port.header);
            let answered = self.run_next(place, run);
            self.port.notify(Need::Parent);
            self.port.hand_back(answered.map(|it| it.0));
        });
        if let Err(failure) = forked {
            // Now it has seen a job, so it must not fork again.
            let (number, ..) = self.claim(place)?;
            self.write_failure(&failure);
            self.port.send(Tag::Failure, number, 0, &self.out);
            return None;
        }
        place.unsent_notice = None;
        Some((self.port.take_back()?, true))
    }

    #[inline(always)]
    fn claim(&mut self, place: &mut Place) -> Option<(u64, JobHead, Moment)> {
        let header = self.port.header;
        while !self.is_told_to_leave() {
            let (snapshot, had_socket) = (place.snapshot, place.had_socket);
            let can_run = |head: &JobHead| {
                snapshot.is_none_or(|end| head.index < end)
                    && !(head.has_descriptors && had_socket && !self.port.has_socket())
            };
            match place
                .queue
                .claim(header, self.argument.body.to_mut(), can_run)
            {
                Claim::Job(number, head, began) => {
                    if let Some(need) = place.unsent_notice.replace(Need::Nothing) {
                        self.port.notify(need);
                    }
                    self.port.wake_word = head.wake_word.into();
                    return Some((number, head, began));
                }
                Claim::Empty if snapshot.is_none() || place.queue.has_backlog() => {
                    self.wait_for_job(&place.queue, place.unsent_notice.take());
                }
                Claim::Empty | Claim::Unfit => break,
            }
        }
        None
    }

    #[inline]
    fn is_told_to_leave(&self) -> bool {
        let orders = &self.port.header.orders;
        orders.dismissed.load(Relaxed) != 0 || signals::has_had_sigterm(orders)
    }

    /// Waits for the queue to have a job. `unsent_notice` is `None` if another worker has won the
    /// last one.
    fn wait_for_job(&mut self, queue: &QueueReader, unsent_notice: Option<Need>) {
        let header = self.port.header;
        header.finish();
        if unsent_notice == Some(Need::Parent) || queue.has_backlog() {
            self.port.notify(Need::Parent);
        } else if unsent_notice.is_some() {
            self.port.notify(Need::Work);
        }
        let has_news = |server: &Self| queue.may_have_job() || server.is_told_to_leave();
        if unsent_notice.is_some() && !has_news(self) {
            self.directory.iter_mut().for_each(|it| it.look_ahead());
        }
        self.port.deadlock_watcher.inspect(|it| it.set_busy(false));
        match unsent_notice {
            Some(_) => header.orders.new_job.wait_until(None, || has_news(self)),
            // Spinning beside the winner would only take a core from it.
            None => header.orders.new_job.sleep_until(None, || has_news(self)),
        };
        self.port.deadlock_watcher.inspect(|it| it.set_busy(true));
        // A thread that a task has left may have started something meanwhile.
        self.marker.move_on(0, clock::cycles());
    }
}
