//! Endings that wait until what their tasks printed has been written.

use super::{CALLS, Jobs, Ticket};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_link::Ending;
use multi_os::clock::{MILLISECOND, Moment};
use multi_output::{Barrier, Progress};
use std::{io, mem};

/// How much longer an ending waits once its time is up: for a reader that is behind, and for the
/// thread that writes, which a busy machine may keep from running.
const LAST_WAIT_IF_BLOCKED: u64 = 100 * MILLISECOND;
const LAST_WAIT: u64 = 1000 * MILLISECOND;

/// The output that an ending must not overtake.
#[derive(Clone, Default)]
pub struct Printed {
    pub barrier: Barrier,
    /// When the ending's time is up, unless its caller's deadline or a cancellation comes first. A
    /// slow reader holds back no deadline, and the rest of the output then follows later.
    pub until: Moment,
}

pub(super) struct Held {
    printed: Printed,
    /// When its time was found to be up.
    late_since: Option<Moment>,
    /// Without one, it only keeps its set from counting as started or as over.
    job: Option<(Ticket, Moment, Ending)>,
}

impl Held {
    fn is_failure(&self) -> bool {
        let is_failure = |ending: &Ending| !ending.is_value() && !matches!(ending, Ending::Reaped);
        self.job.as_ref().is_some_and(|it| is_failure(&it.2))
    }
}

impl Jobs {
    /// Ends a job that a worker has had, once what it has `printed` is out. [`Ending::Reaped`] only
    /// follows the job's own ending.
    #[inline(always)]
    pub fn finish_after(&mut self, printed: &Printed, ticket: &Ticket, at: Moment, ending: Ending) {
        let may_be_second = self.orders_failures && !ending.is_value();
        // With nothing to wait for, one that is held is released in the same step, in its turn.
        match printed.barrier.is_empty() && self.held.is_empty() && !may_be_second {
            true => self.finish(ticket, at, ending),
            false => self.hold(printed, Some((ticket.without_argument(), at, ending))),
        }
    }

    /// Has the set wait for what a worker has `printed` outside any job.
    pub fn wait_for(&mut self, printed: &Printed) {
        if !printed.barrier.is_empty() {
            self.hold(printed, None);
        }
    }

    fn hold(&mut self, printed: &Printed, job: Option<(Ticket, Moment, Ending)>) {
        let held = Held {
            printed: printed.clone(),
            late_since: None,
            job,
        };
        self.has_new_failure |= held.is_failure();
        self.held.push(held);
    }

    /// Whether anything waits for output.
    #[inline]
    pub fn waits_for_output(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a job has ended, and its client has not been told.
    pub fn holds_endings(&self) -> bool {
        self.held.iter().any(|it| it.job.is_some())
    }

    /// Ends the jobs whose output is out, or whose time is up. It says whether there were any.
    ///
    /// Where their order matters, failures go together, so that the client can tell which was first.
    pub fn release_held(&mut self, now: Moment) -> bool {
        let mut all = mem::take(&mut self.held);
        let is_due = Vec::from_iter(all.iter_mut().map(|held| self.is_due(held, now)));
        let failures_wait = self.orders_failures
            && (all.iter().zip(&is_due)).any(|(held, is_due)| held.is_failure() && !is_due);
        let count = all.len();
        for (held, is_due) in all.into_iter().zip(is_due) {
            let is_behind_own = |(ticket, _, ending): &(Ticket, _, _)| {
                let mut earlier = self.held.iter().filter_map(|it| it.job.as_ref());
                matches!(ending, Ending::Reaped) && earlier.any(|it| it.0.index == ticket.index)
            };
            if !is_due
                || (failures_wait && held.is_failure())
                || held.job.as_ref().is_some_and(is_behind_own)
            {
                self.held.push(held);
            } else if let Some((ticket, at, ending)) = held.job {
                self.finish(&ticket, at, ending);
            }
        }
        self.held.len() < count
    }

    /// If its output could not be written, a value becomes a failure here.
    fn is_due(&self, held: &mut Held, now: Moment) -> bool {
        let last_wait = match held.printed.barrier.progress() {
            Progress::Passed => return true,
            Progress::Failed(error) => {
                if let Some((.., ending)) = held.job.as_mut().filter(|it| it.2.is_value()) {
                    *ending = lost_output(&error).into();
                }
                return true;
            }
            Progress::Blocked => LAST_WAIT_IF_BLOCKED,
            Progress::Writing => LAST_WAIT,
        };
        // A slow reader must not hold back a call for what another has printed.
        let is_in_doubt = |ticket: &Ticket| {
            held.printed.barrier.may_be_anothers && self.lane_of(ticket.client) == CALLS
        };
        let is_stopped =
            |ticket: &Ticket| ticket.deadline <= now || self.cancellation(ticket.client).is_some();
        let is_late = held.printed.until <= now
            || held
                .job
                .as_ref()
                .is_some_and(|it| is_stopped(&it.0) || is_in_doubt(&it.0));
        is_late && now >= *held.late_since.get_or_insert(now) + last_wait
    }
}

fn lost_output(error: &io::Error) -> Failure {
    let message = format!("what it printed could not be written: {error}");
    Failure::text(ErrorKind::Failed, message)
}
