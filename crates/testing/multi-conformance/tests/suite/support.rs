//! The backends under test, and what the topics share.

use std::fmt;

pub use anyhow::{anyhow, bail};
pub use multi_assert::Check;
pub use multi_core::prelude::*;
pub use multi_proc::Processes;
pub use multi_pthread::Pthreads;
pub use multi_testkit::{Barrier, Case, Counter, Flag, eventually};
pub use multi_thread::Threads;
pub use std::time::{Duration, Instant};

/// Longer than the watchdog waits.
pub const NEVER: Duration = Duration::from_secs(3600);
/// For deadlines that are meant to pass, and for giving a wrong event the time to happen.
pub const MOMENT: Duration = Duration::from_millis(20);

/// A backend under test.
pub trait Subject: Backend<usize> + Clone + 'static {
    const NAME: &str;

    fn make() -> Self;

    /// Has `spawn` block as soon as the limit is reached.
    fn without_queue(self) -> Self;
}

/// A backend whose groups can be shared between threads.
pub trait Threaded: Subject + Backend<usize, Group: Send + Sync + 'static> {
    fn with_queue(self, capacity: usize) -> Self;
}

macro_rules! threaded {
    ($backend:ident, $name:literal) => {
        impl Subject for $backend {
            const NAME: &str = $name;

            fn make() -> Self {
                Self::new()
            }

            fn without_queue(self) -> Self {
                self.queue(0)
            }
        }

        impl Threaded for $backend {
            fn with_queue(self, capacity: usize) -> Self {
                self.queue(capacity)
            }
        }
    };
}
threaded!(Threads, "threads");
threaded!(Pthreads, "pthreads");

impl Subject for Processes {
    const NAME: &str = "processes";

    /// The grace is long, so that a busy machine does not have a willing task killed.
    fn make() -> Self {
        Self::new().grace(NEVER).carry_error::<Code>()
    }

    fn without_queue(self) -> Self {
        self
    }
}

pub fn case<B: Subject>(name: &str, body: fn(B)) -> Case {
    Case::new(B::NAME, move || body(B::make())).under(name)
}

macro_rules! on_thread_backends {
    ($($case:ident),* $(,)?) => {
        vec![$(
            case::<Threads>(stringify!($case), $case),
            case::<Pthreads>(stringify!($case), $case),
        )*]
    };
}

macro_rules! on_every_backend {
    ($($case:ident),* $(,)?) => {
        vec![$(
            case::<Threads>(stringify!($case), $case),
            case::<Pthreads>(stringify!($case), $case),
            case::<Processes>(stringify!($case), $case),
        )*]
    };
}

/// For cases that take seconds of CPU, and so much longer on a busy machine.
pub fn patiently(cases: Vec<Case>) -> Vec<Case> {
    let limit = Duration::from_secs(120);
    cases.into_iter().map(|case| case.timeout(limit)).collect()
}

/// A flag or a counter that any task may use. A case's process is short-lived, so it is leaked.
pub fn shared<T: Default>() -> &'static T {
    Box::leak(Box::default())
}

/// A task that runs until it is cancelled, and then gives up.
pub fn give_up(context: &Context) -> anyhow::Result<usize> {
    context.sleep(NEVER)?;
    bail!("never cancelled")
}

/// [`give_up`], counting itself in `running` first.
pub fn count_and_give_up(
    running: &'static Counter,
) -> impl Fn(&Context) -> anyhow::Result<usize> + Copy {
    move |context| {
        running.increment();
        give_up(context)
    }
}

/// A task that ignores its context, and returns `value` once `go` is set.
pub fn held(go: &'static Flag, value: usize) -> impl Fn(&Context) -> anyhow::Result<usize> + Copy {
    move |_| {
        go.wait();
        Ok(value)
    }
}

/// Blocks until exactly `left` of the group's tasks have not ended. It takes no outcome.
pub fn wait_until_left<'scope>(group: &impl Group<'scope, usize>, left: usize) {
    eventually("tasks end", || {
        let late = group.wait_timeout(Duration::ZERO).err();
        late.map_or(0, |late| late.len()) == left
    });
}

pub fn kinds(errors: &Errors) -> Vec<ErrorKind> {
    errors.iter().map(TaskError::kind).collect()
}

/// Makes a result comparable.
pub fn brief(result: Result<usize, TaskError>) -> Result<usize, ErrorKind> {
    result.map_err(|error| error.kind())
}

pub fn briefs(results: Vec<Result<usize, TaskError>>) -> Vec<Result<usize, ErrorKind>> {
    results.into_iter().map(brief).collect()
}

/// Measures how many tasks run at once.
#[derive(Default)]
pub struct Gauge {
    now: Counter,
    pub peak: Counter,
}

impl Gauge {
    pub fn during(&self, work: impl FnOnce()) {
        self.peak.raise_to(self.now.increment());
        work();
        self.now.decrement();
    }
}

/// Counts its drop.
pub struct Tracked(pub &'static Counter);

impl Drop for Tracked {
    fn drop(&mut self) {
        self.0.increment();
    }
}

/// An error to search for by type and by value.
#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Code(pub usize);

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {}", self.0)
    }
}

impl std::error::Error for Code {}
