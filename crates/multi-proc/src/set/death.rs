//! What a worker's end means for the job that it had, or would have had.

use super::life::Why;
use super::reply::Reply;
use crate::crash::{self, Crash};
use crate::link::{Broken, Message, Tag};
use crate::options::Options;
use crate::sys::Exit;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_wire::relay;
use std::time::Duration;

const AT_MEMORY_LIMIT: &str = ", having reached its `memory_limit`";

/// The kernel does not say who has sent the signal, but its OOM killer is the usual sender.
const KILLED_FROM_OUTSIDE: &str =
    ", probably because the system or its container ran out of memory";

/// All that the parent knows of how a worker ended.
pub(super) struct Death {
    pub pid: i32,
    pub exit: Exit,
    pub crash: Option<Crash>,
    /// Why the parent has sent it a fatal signal, and whether the first asked for a backtrace.
    pub killed: Option<Why>,
    pub was_asked: bool,
    /// Whether it was a deadline that cancelled its job.
    pub has_timed_out: bool,
    /// Whether the deadline of its job's caller has passed.
    pub is_past_deadline: bool,
    /// Why the OS would not kill it.
    pub unkillable: Option<nix::Error>,
    /// Why it could not start, in its own words.
    pub refusal: Option<Message>,
    pub output: Option<String>,
}

impl Death {
    /// The reply for a job that it held.
    pub fn explain(&self, options: &Options) -> Reply {
        self.with_evidence(self.reason(options))
    }

    /// Why a worker that never became ready has not started, and whether it has been refused as
    /// any other would be.
    pub fn explain_start(&self, options: &Options) -> (Reply, bool) {
        let reason = self.reason(options);
        if reason.tag == Tag::Refused {
            return (self.with_evidence(reason), true);
        }
        let message = format!(
            "a worker died as it started ({}); look at what it printed, at `on_start`, and for a \
            pool at what runs before `init()`",
            reason.failure(&[])
        );
        (self.with_evidence(refused(message)), false)
    }

    fn with_evidence(&self, mut reply: Reply) -> Reply {
        let body = reply.message.body.to_mut();
        if let Some(crash) = self.crash.as_ref().filter(|_| crash::IS_ON) {
            relay::append_backtrace(body, &crash.trace, usize::MAX);
        }
        if let Some(output) = &self.output {
            relay::append_output(body, output);
        }
        reply
    }

    fn reason(&self, options: &Options) -> Reply {
        if let Some(message) = self.refusal.clone() {
            return Reply {
                message,
                ..Reply::bare(Tag::Refused)
            };
        }
        // A process that is dumping core can still be signalled, but has crashed by itself.
        let has_crashed =
            matches!(self.exit, Exit::Signal(it) if it != libc::SIGKILL) && !self.was_asked;
        let lacked_memory = self.crash.as_ref().is_some_and(|it| it.is_out_of_memory);
        let (kind, how) = self.exit.describe();
        let (kind, message) = match self.killed {
            Some(Why::Overdue { late }) if !has_crashed => {
                return self.overdue(late, options.grace);
            }
            Some(Why::SlowStart) => {
                return refused(
                    "its process took too long to start; if `on_start` needs over a minute, set a \
                    `task_timeout` that covers it",
                );
            }
            Some(Why::Link(Broken::Scribbled)) => (
                if self.exit == Exit::Unknown {
                    ErrorKind::Codec
                } else {
                    kind
                },
                how + ", after it had overwritten the memory that it shares with its parent",
            ),
            Some(Why::Link(Broken::NoMemory(len))) => (
                ErrorKind::Codec,
                format!("there is no memory for its result of {len} bytes; return less"),
            ),
            Some(Why::Memory) => {
                let (kind, how) = Exit::Signal(libc::SIGKILL).describe();
                (kind, how + AT_MEMORY_LIMIT)
            }
            _ if lacked_memory && options.memory_limit.is_some() => (kind, how + AT_MEMORY_LIMIT),
            _ if self.exit == Exit::Signal(libc::SIGXCPU) && options.cpu_limit.is_some() => {
                (kind, how + ", having used up its `cpu_limit`")
            }
            None if self.exit == Exit::Signal(libc::SIGKILL) => (kind, how + KILLED_FROM_OUTSIDE),
            _ => (kind, how),
        };
        // When it died is not known. It counts as first, since others may have failed because of it.
        Reply {
            at: 0,
            ..Reply::text(kind, message)
        }
    }

    fn overdue(&self, late: bool, grace: Duration) -> Reply {
        let tag = if late { Tag::KilledLate } else { Tag::Killed };
        let what = match self.has_timed_out {
            true => "timed out",
            false => "was told to stop",
        };
        if let Some(error) = self.unkillable {
            // A failure of its own, which the cause of a cancellation must not hide.
            let kind = match late || self.is_past_deadline {
                true => ErrorKind::TimedOut,
                false => ErrorKind::Failed,
            };
            let message = format!(
                "{what}, and is still running: the OS refused to kill process {} ({error}); start \
                workers only after the program has changed its user",
                self.pid
            );
            return Reply::text(kind, message);
        }
        let message = match grace {
            Duration::ZERO => format!("{what}, and was killed at once"),
            _ => format!("{what}, and was killed after a grace of {grace:?}"),
        };
        Reply::failed(tag, &Failure::text(ErrorKind::Cancelled, message))
    }
}

fn refused(message: impl Into<String>) -> Reply {
    Reply::failed(Tag::Refused, &Failure::text(ErrorKind::NotStarted, message))
}
