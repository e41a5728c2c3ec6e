//! What the parent has for a worker that is in a sandbox.

use super::Worker;
use super::budget::Budget;
use multi_jobs::Taker;
use multi_link::life::Order;
use multi_link::{OwnSocket, SetMemory, Why};
use multi_os::clock::{self, Moment};
use std::sync::Arc;
use std::time::Duration;

/// More than a sound worker is ever given on top of its grace.
const AFTER_GRACE: Duration = Duration::from_secs(3);

/// The memory that it has in place of the set's, and what its parent counts for itself.
pub struct Confined {
    pub(crate) memory: Arc<SetMemory>,
    /// `None` until the worker has said that it is confined.
    pub(super) budget: Option<Budget>,
    pub(crate) answered: usize,
    has_seen_job: bool,
    /// Since when it has had no job, and one in its queue.
    pub(crate) could_claim_since: Moment,
    /// The last client that it has had a cancelled job of, and since when.
    cancelled: Option<(u64, Moment)>,
    /// Whether it gets no more jobs.
    pub(crate) is_closed: bool,
}

impl Confined {
    pub fn new(memory: SetMemory) -> Self {
        Self {
            memory: Arc::new(memory),
            budget: None,
            answered: 0,
            has_seen_job: false,
            could_claim_since: 0,
            cancelled: None,
            is_closed: false,
        }
    }
}

impl Worker {
    /// Kills a confined worker that has gone on too long with the jobs of a `client` that is cancelled. A
    /// sound one has one such job, but it could claim its whole queue, and take the grace for each.
    pub(super) fn bound_graces(&mut self, client: u64, now: Moment) {
        let Some(confined) = &mut self.confined else {
            return;
        };
        confined.cancelled.take_if(|it| it.0 != client);
        let (_, since) = *confined.cancelled.get_or_insert((client, now));
        if now > clock::after(since, self.options.grace.saturating_add(AFTER_GRACE))
            && self.life.killed().is_none()
        {
            self.obey(Order::Kill(Why::Overdue { late: false }), None, now);
        }
    }

    /// Empties its own socket, and kills it if that has what it should not.
    pub fn drain_socket(&mut self, now: Moment) {
        if let Some(Err(broken)) = self.socket.as_mut().map(OwnSocket::drain) {
            self.kill_for(broken, now);
        }
    }

    /// What a confined worker can take, besides the jobs that it has and those that are `queued` for it.
    #[inline]
    pub fn as_taker(&self, queued: usize) -> Taker {
        let confined = self.confined.as_ref().expect("its set is confined");
        let given = confined.answered + self.jobs.len() + queued;
        let room = match self.options.recycle_after {
            None => usize::MAX,
            // It must not see a second job, even if the first has been taken back.
            Some(1) => usize::from(!confined.has_seen_job),
            Some(most) => most.saturating_sub(given),
        };
        Taker {
            slot: self.slot,
            answered: confined.answered,
            room,
        }
    }

    /// Wakes a confined worker for the jobs in its queue. Unless it `is_watched`, it wakes the supervisor
    /// in turn.
    #[inline]
    pub fn tell_of_jobs(&mut self, is_watched: bool, now: Moment) {
        let confined = self.confined.as_mut().expect("its set is confined");
        (confined.has_seen_job, confined.could_claim_since) = (true, now);
        match is_watched {
            true => confined.memory.call_supervisor(),
            false => confined.memory.set_supervisor_asleep(),
        };
        self.header().orders.new_job.notify();
    }
}
