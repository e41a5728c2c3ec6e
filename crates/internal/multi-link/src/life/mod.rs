//! A worker's life, from its start until it is reaped. Plain logic, with no clock and no OS.

use crate::{Options, Why};
use multi_crash::PATIENCE;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use std::time::Duration;

/// How long a worker may take to start, unless its tasks may take longer.
const START: Duration = Duration::from_secs(60);
/// How long a value that is on its way may stand still, once the grace is over.
const STALL: u64 = 100 * MILLISECOND;
/// How long such a value may take in all. Its `Serialize` may be slow, or endless.
const LONGEST_SEND: u64 = 1000 * MILLISECOND;
/// With `fork_each_call` a worker kills its late fork. This much later, it is killed itself.
const AFTER_FORK: Duration = Duration::from_secs(1);
/// How much longer an idle worker stays, if a job waits when its time is up.
const STAY_FOR_JOB: u64 = 10 * MILLISECOND;
/// The bounds of the time in which a dismissed worker must begin to leave.
const NOTICE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Starting {
        kill_at: Moment,
    },
    Idle {
        dismiss_at: Moment,
    },
    /// `late` says that the deadline is the task's own, and not its caller's.
    Running {
        cancel_at: Moment,
        late: bool,
    },
    /// Its job has been cancelled.
    Stopping {
        kill_at: Moment,
        /// As far as a value on its way can put that off.
        latest: Moment,
        late: bool,
    },
    /// It is expected to exit.
    Leaving {
        kill_at: Moment,
    },
    /// It has got the signal that ends it with a backtrace, and gets SIGKILL if that does not.
    Asked {
        kill_at: Moment,
        late: bool,
    },
    Killed(Why),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Ready,
    /// `deadline` is the caller's.
    Claimed {
        began: Moment,
        deadline: Moment,
    },
    /// More of a long reply has come.
    Sending,
    Replied,
    /// A job waits that it could take.
    Needed,
    /// It has said that it is leaving.
    Left,
    Asked,
    Ordered(Order),
}

/// What the parent does to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Cancel its job, because the job's deadline has passed.
    Expire,
    /// Cancel its job, because the caller has.
    Cancel,
    Dismiss,
    Kill(Why),
}

fn after(moment: Moment, time: Option<Duration>) -> Moment {
    time.map_or(NEVER, |time| clock::after(moment, time))
}

impl Life {
    pub fn new(now: Moment, options: &Options) -> Self {
        let kill_at = clock::after(now, START.max(options.task_timeout.unwrap_or_default()));
        Self::Starting { kill_at }
    }

    #[must_use]
    #[inline]
    pub fn on(self, event: Event, now: Moment, options: &Options) -> Self {
        use Life::{Asked, Idle, Killed, Leaving, Running, Starting, Stopping};
        let grace = match options.fork_each_call {
            true => options.grace.saturating_add(AFTER_FORK),
            false => options.grace,
        };
        let grace_ends = || clock::after(now, grace);
        let stopping = |late| Stopping {
            kill_at: grace_ends(),
            latest: grace_ends().saturating_add(LONGEST_SEND),
            late,
        };
        match (self, event) {
            (Killed(_), _) => self,
            (Asked { late, .. }, Event::Ordered(Order::Kill(_))) => Killed(Why::Overdue { late }),
            (_, Event::Ordered(Order::Kill(why))) => Killed(why),
            (Stopping { late, .. }, Event::Asked) => Asked {
                kill_at: clock::after(now, PATIENCE),
                late,
            },
            (Starting { .. }, Event::Ready)
            | (Running { .. } | Stopping { .. }, Event::Replied) => Idle {
                dismiss_at: after(now, options.idle_timeout),
            },
            // A worker may claim a job just as it is dismissed.
            (Idle { .. } | Leaving { .. }, Event::Claimed { began, deadline }) => {
                let own = after(began.min(now), options.task_timeout);
                Running {
                    cancel_at: own.min(deadline),
                    late: own < deadline,
                }
            }
            (Idle { .. }, Event::Replied) => Idle {
                dismiss_at: after(now, options.idle_timeout),
            },
            // Or each new worker might be dismissed before it has had time to claim the job.
            (Idle { dismiss_at }, Event::Needed) if dismiss_at <= now => Idle {
                dismiss_at: now + STAY_FOR_JOB,
            },
            (Running { late, .. }, Event::Ordered(Order::Expire)) => stopping(late),
            (Starting { .. } | Running { .. }, Event::Ordered(Order::Cancel)) => stopping(false),
            (
                Stopping {
                    kill_at,
                    latest,
                    late,
                },
                Event::Sending,
            ) => Stopping {
                kill_at: kill_at.max(now + STALL).min(latest),
                latest,
                late,
            },
            (Starting { .. } | Idle { .. }, Event::Ordered(Order::Dismiss)) => Leaving {
                kill_at: clock::after(now, grace.clamp(NOTICE.0, NOTICE.1)),
            },
            (Starting { .. } | Idle { .. } | Leaving { .. }, Event::Left) => Leaving {
                kill_at: grace_ends().max(clock::after(now, NOTICE.0)),
            },
            _ => self,
        }
    }

    /// What the parent must do if nothing else happens, and when.
    #[inline]
    pub fn next(self) -> Option<(Moment, Order)> {
        Some(match self {
            Self::Starting { kill_at } => (kill_at, Order::Kill(Why::SlowStart)),
            Self::Idle { dismiss_at } => (dismiss_at, Order::Dismiss),
            Self::Running { cancel_at, .. } => (cancel_at, Order::Expire),
            Self::Stopping { kill_at, late, .. } | Self::Asked { kill_at, late } => {
                (kill_at, Order::Kill(Why::Overdue { late }))
            }
            Self::Leaving { kill_at } => (kill_at, Order::Kill(Why::SlowExit)),
            Self::Killed(_) => return None,
        })
    }

    /// Why the parent has sent it a fatal signal, if it has.
    #[inline]
    pub fn killed(self) -> Option<Why> {
        match self {
            Self::Asked { late, .. } => Some(Why::Overdue { late }),
            Self::Killed(why) => Some(why),
            _ => None,
        }
    }

    #[inline]
    pub fn is_ending(self) -> bool {
        matches!(
            self,
            Self::Leaving { .. } | Self::Asked { .. } | Self::Killed(_)
        )
    }
}

#[cfg(test)]
mod tests;
