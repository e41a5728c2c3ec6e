//! What a worker's end means for the job that it had, or would have had.

use crate::reply::{PRINTERS, read_failure};
use crate::{Broken, Message, Options, Tag};
use multi_core::ErrorKind;
use multi_core::backend::{Evidence, Failure};
use multi_crash::Crash;
use multi_os::Exit;
use nix::sys::signal::Signal;
use std::time::Duration;

const AT_MEMORY_LIMIT: &str = ", having reached its `memory_limit`";

const AT_CPU_LIMIT: &str = ", having used up its `cpu_limit`";
const UNMEASURED: &str = "the sandbox cannot keep `memory_limit` or `cpu_limit`, since /proc does not \
    show the worker or its children; mount this pid namespace's own, without `hidepid`";
/// The kernel does not say who has sent the signal, but its OOM killer is the usual sender.
const KILLED_FROM_OUTSIDE: &str =
    ", probably because the system or its container ran out of memory";

const SLOW_START: &str = "its process took too long to start; if `on_start` needs over a minute, \
    set a `task_timeout` that covers it";

/// Why the parent kills a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Why {
    SlowStart,
    NoAnswer,
    Overdue {
        late: bool,
    },
    SlowExit,
    Memory,
    Cpu,
    /// It is confined, and its parent cannot see what it uses.
    Unmeasured,
    Link(Broken),
}

/// What is known of a worker's end before it is reaped.
#[derive(Debug, Default)]
pub struct Notes {
    /// Why it could not start, in its own words.
    pub refusal: Option<Message>,
    /// Whether its job was last cancelled for a deadline, its own or its caller's.
    pub has_timed_out: bool,
    /// Whether it has got the signal that asks for a backtrace.
    pub was_asked: bool,
    /// If it was to preload a library and has never answered, what it wrote to standard error.
    pub unanswered: Option<String>,
    /// Why the OS would not kill it.
    pub unkillable: Option<nix::Error>,
}

/// All that the parent knows of how a worker ended.
#[derive(Debug)]
pub struct Death {
    pub pid: i32,
    pub exit: Exit,
    pub crash: Option<Crash>,
    /// Why the parent has sent it a fatal signal.
    pub killed: Option<Why>,
    /// Whether the deadline of its job's caller has passed.
    pub is_past_deadline: bool,
    pub output: Option<String>,
    pub notes: Notes,
}

impl Death {
    /// Whether it could not start for a reason that would stop any other worker too.
    pub fn was_refused(&self) -> bool {
        self.notes.refusal.is_some()
            || self.notes.unanswered.is_some()
            || matches!(self.killed, Some(Why::SlowStart | Why::Unmeasured))
    }

    /// Whether the parent has killed it for not stopping, and if so whether its own deadline was why.
    /// A process that is dumping core can still be signalled, but has crashed by itself.
    pub fn overdue(&self) -> Option<bool> {
        let has_crashed =
            matches!(self.exit, Exit::Signal(it) if it != libc::SIGKILL) && !self.notes.was_asked;
        match self.killed {
            Some(Why::Overdue { late }) if !has_crashed => Some(late),
            _ => None,
        }
    }

    /// The failure of a job that it held, and its tag.
    pub fn explain(&self, options: &Options) -> (Tag, Failure) {
        let (tag, failure) = match (&self.notes.refusal, self.overdue()) {
            (Some(refusal), _) => return (Tag::Failure, read_failure(refusal, options)),
            (None, Some(late)) => self.explain_kill(late, options.grace),
            (None, None) => (Tag::Failure, self.explain_exit(options)),
        };
        (tag, failure.with_evidence(self.evidence(options)))
    }

    /// Why a worker that never became ready has not started.
    pub fn explain_start(&self, options: &Options) -> Failure {
        if let Some(said) = &self.notes.unanswered {
            return self.explain_silence(said.trim());
        }
        let (_, failure) = self.explain(options);
        if self.was_refused() {
            return failure;
        }
        let message = format!(
            "a worker died as it started ({failure}); look at what it printed, at `on_start`, and \
            for a pool at the program's constructors and what runs before `init()`"
        );
        Failure::text(ErrorKind::NotStarted, message).with_evidence(self.evidence(options))
    }

    fn explain_silence(&self, said: &str) -> Failure {
        let how = match (self.killed, self.exit) {
            (Some(_), _) => "went on without it, and was killed".to_owned(),
            (None, Exit::Code(code)) => format!("exited with code {code}"),
            (None, exit @ Exit::Signal(_)) => format!("was {}", describe(exit).1),
            (None, Exit::Unknown) => "ended".to_owned(),
        };
        let why = match said {
            "" => "its loader may ignore preloads, or it may clear its environment".to_owned(),
            _ => format!("it said: {said}"),
        };
        let message = format!(
            "a copy of the program was to preload this library and become a worker, but {how}; {why}"
        );
        Failure::text(ErrorKind::NotStarted, message)
    }

    fn evidence(&self, options: &Options) -> Evidence {
        let mut evidence = Evidence::default();
        if let Some(crash) = self
            .crash
            .as_ref()
            .filter(|it| multi_crash::IS_ON && !it.trace.is_empty())
        {
            evidence.backtrace = Some((options.checked_trace(&crash.trace), PRINTERS));
        }
        evidence.output = self.output.clone();
        evidence
    }

    fn explain_exit(&self, options: &Options) -> Failure {
        let lacked_memory = self.crash.as_ref().is_some_and(|it| it.is_out_of_memory);
        let (kind, how) = describe(self.exit);
        let (kind, message) = match self.killed {
            Some(Why::SlowStart) => (ErrorKind::NotStarted, SLOW_START.to_owned()),
            Some(Why::Unmeasured) => (ErrorKind::NotStarted, UNMEASURED.to_owned()),
            Some(Why::Cpu) => (kind, how + AT_CPU_LIMIT),
            Some(Why::Link(Broken::Corrupt)) => {
                let kind = if self.exit == Exit::Unknown {
                    ErrorKind::Codec
                } else {
                    kind
                };
                (
                    kind,
                    how + ", after it had overwritten the memory that it shares with its parent",
                )
            }
            Some(Why::Link(Broken::NoMemory(len))) => (
                ErrorKind::Codec,
                format!("there is no memory for its result of {len} bytes; return less"),
            ),
            Some(Why::Memory) => {
                let (kind, how) = describe(Exit::Signal(libc::SIGKILL));
                (kind, how + AT_MEMORY_LIMIT)
            }
            _ if lacked_memory && options.memory_limit.is_some() => (kind, how + AT_MEMORY_LIMIT),
            _ if self.exit == Exit::Signal(libc::SIGXCPU) && options.cpu_limit.is_some() => {
                (kind, how + AT_CPU_LIMIT)
            }
            None if self.exit == Exit::Signal(libc::SIGKILL) => (kind, how + KILLED_FROM_OUTSIDE),
            _ => (kind, how),
        };
        Failure::text(kind, message)
    }

    fn explain_kill(&self, late: bool, grace: Duration) -> (Tag, Failure) {
        let what = match self.notes.has_timed_out {
            true => "timed out",
            false => "was told to stop",
        };
        if let Some(error) = self.notes.unkillable {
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
            return (Tag::Failure, Failure::text(kind, message));
        }
        let message = match grace {
            Duration::ZERO => format!("{what}, and was killed at once"),
            _ => format!("{what}, and was killed after a grace of {grace:?}"),
        };
        let tag = if late { Tag::KilledLate } else { Tag::Killed };
        (tag, Failure::text(ErrorKind::Cancelled, message))
    }
}

/// What a process's end means for a task that had no result yet.
pub fn describe(exit: Exit) -> (ErrorKind, String) {
    match exit {
        Exit::Signal(signal) => {
            let name =
                Signal::try_from(signal).map_or(format!("signal {signal}"), |it| it.to_string());
            (ErrorKind::Crashed { signal }, format!("killed by {name}"))
        }
        Exit::Code(code) => {
            let message = format!("exited with code {code} before it had a result");
            (ErrorKind::Exited { code }, message)
        }
        Exit::Unknown => {
            let message = "died without a result; to learn how, the program must not ignore \
                SIGCHLD or reap every child";
            (ErrorKind::Crashed { signal: 0 }, message.to_owned())
        }
    }
}
