//! Moving what a worker logs to the calls that it belongs to.

use super::Worker;
use multi_jobs::Jobs;
use multi_link::Broken;
use multi_os::clock::Moment;

impl Worker {
    /// Whether it has logged something. Ask after `has_sent`, so that an ending which that has seen
    /// comes with all that its job has logged.
    #[inline]
    pub fn has_logged(&mut self, now: Moment) -> bool {
        self.look(|worker| worker.connection.log.look(), now)
    }

    /// Reads what `has_logged` has seen. A logger that is behind leaves some, unless this `takes_all`.
    pub fn read_log(&mut self, takes_all: bool, jobs: &mut Jobs, now: Moment) {
        if let Err(broken) = self.try_read_log(takes_all, jobs, now) {
            self.kill_for(broken, now);
        }
    }

    #[inline]
    pub(super) fn try_read_log(
        &mut self,
        takes_all: bool,
        jobs: &mut Jobs,
        now: Moment,
    ) -> Result<(), Broken> {
        self.connection.log.read(takes_all, |job, item| {
            // What another thread has logged between two jobs counts as the next one's. Its caller
            // then waits for the logger, which bounds what a worker can add in this way.
            let ticket = self.jobs.iter().find(|it| it.number == job);
            let client = ticket.or(self.jobs.front()).map(|it| it.client);
            jobs.log(client, item, now)
        })
    }
}
