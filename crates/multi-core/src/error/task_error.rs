//! The error of one task.

use super::chain::{self, Link};
use super::evidence::write_section;
use super::failure::Failure;
use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

/// What kind of end a task came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// It returned an error.
    Failed,
    /// It panicked.
    Panicked,
    /// A signal killed its process.
    Crashed {
        /// The signal's number. It is 0 if the host program reaped the process first, and the OS
        /// kept no record of how it ended.
        signal: i32,
    },
    /// Its process exited without a result.
    Exited {
        /// The exit code.
        code: i32,
    },
    /// It stopped, or was killed, because its own deadline or its group's had passed.
    TimedOut,
    /// Its group was cancelled, and it was skipped, gave up or was killed.
    Cancelled,
    /// It never ran: the OS refused a thread, a process or an option, or forking was unsafe.
    NotStarted,
    /// Its argument or its value could not pass between processes.
    Codec,
    /// It never ran, because too many calls were waiting for its pool.
    Overloaded,
}

/// Which task is meant. It prints as `task 3 "resize"`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    /// The task's place in spawn order.
    pub index: usize,
    /// The name that it was spawned with.
    pub name: Option<Arc<str>>,
}

impl Label {
    /// For an error that belongs to no task.
    pub const NONE: Self = Self::unnamed(usize::MAX);

    /// The label of a task without a name.
    #[inline]
    pub const fn unnamed(index: usize) -> Self {
        Self { index, name: None }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {}", self.index)?;
        self.name
            .as_ref()
            .map_or(Ok(()), |name| write!(f, " {name:?}"))
    }
}

/// Why one task has no value. A clone is cheap.
///
/// It prints with its whole chain of causes, as in `task 3 "resize": killed by SIGSEGV`. Its
/// [`source`](Error::source) is the first of those causes, or for a crash or a kill the place where
/// the task was. Its `Debug` adds the file and line of a panic in a process, the
/// [backtrace](Self::backtrace) and the [output](Self::output).
///
/// anyhow's `{:#}` and `{:?}` print each source again. So a message appears twice there, and once more for
/// each group or cancellation that it has passed through.
///
/// From a process, the middle of a chain of over 1,024 causes keeps only its messages. Of groups that are
/// nested over 32 deep, only the first failure is kept. The root cause always arrives.
pub struct TaskError(Failure);

impl Clone for TaskError {
    fn clone(&self) -> Self {
        Self(self.0.share())
    }
}

/// Builds an error that no group's stopping rules see.
pub fn task_error(label: Label, failure: Failure) -> TaskError {
    TaskError::new(label, failure, u64::MAX)
}

/// How the task of `error` went wrong.
pub fn failure_of(error: &TaskError) -> &Failure {
    error.failure()
}

impl TaskError {
    pub(crate) fn new(label: Label, failure: Failure, order: u64) -> Self {
        Self(failure.placed(label, order))
    }

    /// The task's place in spawn order, or the item's place in a `map`, from 0.
    ///
    /// It is `usize::MAX` for an error that belongs to no task: that of a `try_scope` body, of
    /// [`catch`](crate::catch), or of a quorum that was missed although nothing failed.
    #[must_use]
    pub fn index(&self) -> usize {
        self.label().index
    }

    /// The name that was given to `spawn_named`.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.label().name.as_deref()
    }

    /// What kind of end the task came to.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// The first error of type `E` in the chain of causes, nested groups included.
    #[must_use]
    pub fn downcast_ref<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        let attached = self.0.as_anyhow().and_then(anyhow::Error::downcast_ref);
        attached.or_else(|| chain::find(self.source()?, &|_| true))
    }

    /// Where the task's process crashed, or was stuck when it was killed for a time-out. Under
    /// `RUST_BACKTRACE`, also where its error was made, or where it panicked in a process.
    ///
    /// The first call reads debug information to find the names, which can take a second. If the
    /// task failed with another `TaskError` that has a backtrace, this is that one.
    ///
    /// A crash has a backtrace if its signal is SIGSEGV, SIGBUS, SIGABRT, SIGILL, SIGFPE, SIGTRAP, SIGSYS or
    /// SIGXCPU. The dying process stores at most 128 addresses, and the names come from the files on disk, up to
    /// eight of which then stay mapped. A frame without a name has a file and an offset, as `addr2line` takes
    /// them. So does one in a library that has since been deleted or rebuilt.
    ///
    /// # When there is none
    ///
    /// - The process got SIGKILL, as it does for a cancellation that is no time-out. Or it was stopped, or
    ///   blocked or handled the signal.
    /// - A stack overflowed on a thread without a signal stack. C code starts such threads, and so does a
    ///   pool's task in a program without `init()`.
    /// - `on_start` or a task has replaced the panic hook without calling the old one. A panic then has no file
    ///   and line either.
    /// - An error was returned in a worker that has other threads, within two seconds of its kill.
    /// - The default cargo feature `backtrace` is off. A kill during a core dump then counts as a time-out.
    ///
    /// # Effect on the task
    ///
    /// Only workers get signal handlers. A handler that was there before still runs, and nothing is kept if it
    /// recovers. One that `on_start` or a task sets replaces the library's. If reading the stack faults or takes
    /// over 100 ms, the process ends with the frames that it has, and the first signal is reported. A crash is
    /// still a crash if its core dump lasts past the deadline, though the kill cuts the dump short.
    #[must_use]
    pub fn backtrace(&self) -> Option<&str> {
        let inner = self.passed_on().and_then(Self::backtrace);
        inner.or_else(|| self.0.backtrace())
    }

    /// The end of what the task's process printed, with `capture_output`. Invalid UTF-8 has been
    /// replaced, but control characters are as the task wrote them.
    ///
    /// If the task failed with another `TaskError` that has output, this is that one's.
    #[must_use]
    pub fn output(&self) -> Option<&str> {
        let inner = self.passed_on().and_then(Self::output);
        inner.or_else(|| self.0.evidence()?.output.as_deref())
    }

    /// Where it panicked, if that was in a process.
    fn location(&self) -> Option<&str> {
        let inner = self.passed_on().and_then(Self::location);
        inner.or_else(|| self.0.evidence()?.location.as_deref())
    }

    fn passed_on(&self) -> Option<&Self> {
        self.0.as_anyhow()?.downcast_ref()
    }

    /// Prints it as `Debug` does, but for the backtrace and the output.
    pub(super) fn fmt_briefly(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("TaskError");
        fields.field("kind", &self.kind());
        fields.field("message", &self.to_string());
        if let Some(location) = self.location() {
            fields.field("location", &location);
        }
        fields.finish()
    }

    /// Prints the backtrace and the output, on lines of their own.
    pub(super) fn fmt_evidence(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = [("backtrace", self.backtrace()), ("output", self.output())];
        for (heading, text) in sections {
            if let Some(text) = text.filter(|text| !text.is_empty()) {
                write_section(f, heading, text)?;
            }
        }
        Ok(())
    }

    /// Its failure as an error for another task, with the OS's error still at the end of the chain.
    pub(crate) fn restated(&self) -> anyhow::Error {
        let code = self
            .downcast_ref::<io::Error>()
            .and_then(io::Error::raw_os_error);
        match (code, self.source()) {
            (Some(code), Some(first)) if !first.is::<io::Error>() => {
                anyhow::Error::new(io::Error::from_raw_os_error(code)).context(first.to_string())
            }
            _ => anyhow::Error::msg(self.0.to_string()),
        }
    }

    pub(crate) fn label(&self) -> &Label {
        self.0.label()
    }

    pub(crate) fn failure(&self) -> &Failure {
        &self.0
    }

    pub(crate) fn order(&self) -> u64 {
        self.0.order()
    }
}

impl fmt::Display for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self.label() != Label::NONE {
            write!(f, "{}: ", self.label())?;
        }
        self.0.fmt(f)
    }
}

impl fmt::Debug for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_briefly(f)?;
        self.fmt_evidence(f)
    }
}

impl Error for TaskError {
    fn source(&self) -> Option<Link<'_>> {
        self.0.source()
    }
}
