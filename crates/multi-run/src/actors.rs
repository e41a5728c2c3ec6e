//! The parts of a program, which live and end together.

use crate::task::{is_failure, new_judge, run_task, thread_refused};
use multi_core::backend::{Failure, Judge, Label, attempt, errors_from, task_error};
use multi_core::{Cause, catch};
use multi_runtime::Lock;
use multi_thread::prelude::*;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, mem};

type Execute<'a> = Box<dyn FnOnce(&Context) -> anyhow::Result<()> + Send + 'a>;
type Interrupt<'a> = Box<dyn FnOnce(&Cause) + Send + 'a>;
type SlowShutdown<'a> = Box<dyn FnOnce(&[&str]) + Send + 'a>;

/// Runs the parts of a program at once, and stops them all when the first one ends.
///
/// Each actor runs on a thread, and may borrow from the caller.
///
/// Those threads rule out a fork, so use a `Pool` for processes inside an actor.
///
/// ```
/// use multi_run::Actors;
/// use std::sync::mpsc;
///
/// let (quit, told_to_quit) = mpsc::channel();
/// let stopped = Actors::new()
///     .add("listener", move || Ok(told_to_quit.recv()?), |_| quit.send(()).unwrap())
///     .add_task("watcher", |ctx| Ok(ctx.wait()))
///     .add_task("job", |_| Ok(()))
///     .run()?;
/// assert_eq!(stopped.by(), Some("job"));
/// # Ok::<(), multi_run::Errors>(())
/// ```
#[derive(Default)]
#[must_use = "actors do nothing until `run` is called"]
pub struct Actors<'a> {
    labels: Vec<Label>,
    parts: Vec<(usize, Part<'a>)>,
    parent: Option<Context>,
    slow_shutdown: Option<(Duration, SlowShutdown<'a>)>,
}

/// What takes a thread. An interrupt has its own from the start, so that it can be held up neither
/// by another nor by a lack of threads when it is needed.
enum Part<'a> {
    Execute(Execute<'a>),
    Interrupt(Interrupt<'a>),
}

impl<'a> Actors<'a> {
    /// No actors yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an actor that runs `execute`, which `interrupt` must cause to return.
    ///
    /// `interrupt` is called exactly once, on a thread of its own, with the cause of the shutdown.
    /// That may be after `execute` has returned, or before it has begun. An `execute` that was
    /// interrupted should return `Ok`: any error but a [`Cancelled`](crate::Cancelled) is reported.
    pub fn add(
        self,
        name: impl Into<String>,
        execute: impl FnOnce() -> anyhow::Result<()> + Send + 'a,
        interrupt: impl FnOnce(&Cause) + Send + 'a,
    ) -> Self {
        let index = self.labels.len();
        let mut actors = self.add_task(name, |_| execute());
        let interrupt = Part::Interrupt(Box::new(interrupt));
        actors.parts.push((index, interrupt));
        actors
    }

    /// Adds an actor that is interrupted by the cancellation of its context.
    pub fn add_task(
        mut self,
        name: impl Into<String>,
        task: impl FnOnce(&Context) -> anyhow::Result<()> + Send + 'a,
    ) -> Self {
        let (index, name) = (self.labels.len(), Some(name.into().into()));
        self.labels.push(Label { index, name });
        self.parts.push((index, Part::Execute(Box::new(task))));
        self
    }

    /// Also shuts down when `parent` ends. That is a clean stop, whatever its cause.
    pub fn parent(mut self, parent: &Context) -> Self {
        self.parent = Some(parent.clone());
        self
    }

    /// Calls `report` once if the shutdown has lasted for `after`, with the names of the actors
    /// whose function or interrupt has not returned, in the order in which they were added.
    ///
    /// It runs on the thread that called [`run`](Self::run), which then goes on waiting.
    pub fn on_slow_shutdown(
        mut self,
        after: Duration,
        report: impl FnOnce(&[&str]) + Send + 'a,
    ) -> Self {
        self.slow_shutdown = Some((after, Box::new(report)));
        self
    }

    /// Runs every actor, and blocks until all of them and their interrupts have returned. With no
    /// actors it returns at once.
    ///
    /// # Errors
    ///
    /// An actor failed, or an actor or a callback panicked. If that began the shutdown, it is the
    /// first error. An error's index is its actor's place in the order of adding.
    ///
    /// If the OS refuses a thread, the error is [`NotStarted`](ErrorKind::NotStarted), and no
    /// actor and no interrupt has been called.
    pub fn run(self) -> Result<Stopped, Errors> {
        let labels = &self.labels;
        let owners: Vec<usize> = self.parts.iter().map(|(owner, _)| *owner).collect();
        let state = RunState::new(self.parent);
        let (unstarted, all_started) = (AtomicUsize::new(owners.len()), Context::new());

        // The parts report to `state`, so this group fails only for want of a thread.
        let started = Threads::new().until(Until::FirstError).scope(|g| {
            let (state, unstarted, all_started) = (&state, &unstarted, &all_started);
            for (owner, part) in self.parts {
                g.spawn(move |refused| {
                    if unstarted.fetch_sub(1, Relaxed) == 1 {
                        all_started.cancel();
                    }
                    Context::any([all_started, refused]).wait();
                    refused.check()?;
                    match part {
                        Part::Execute(execute) => state.execute(&labels[owner], execute),
                        Part::Interrupt(interrupt) => state.interrupt(&labels[owner], interrupt),
                    }
                    Ok(())
                });
            }
            let Some((after, report)) = self.slow_shutdown else {
                return;
            };
            Context::any([state.shutdown(), &g.done()]).wait();
            if let Err(late) = g.wait_timeout(after) {
                let late: BTreeSet<_> = late.indexes().map(|part| owners[part]).collect();
                let names = late.iter().filter_map(|&at| labels[at].name.as_deref());
                if let Err(panic) = catch(|| report(&names.collect::<Vec<_>>())) {
                    state.results.lock().failures.push(panic);
                }
            }
        });
        if let Err(errors) = started {
            let label = labels[owners[errors.first().index()]].clone();
            let mut results = state.results.lock();
            results
                .failures
                .insert(0, thread_refused(label, errors.first()));
        }
        state.into_result()
    }
}

impl fmt::Debug for Actors<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.labels.iter().flat_map(|it| &it.name).collect();
        f.debug_struct("Actors")
            .field("names", &names)
            .finish_non_exhaustive()
    }
}

/// How the actors of one run have ended.
struct RunState {
    parent: Option<Context>,
    judge: Judge,
    results: Lock<Results>,
}

#[derive(Default)]
struct Results {
    /// The actor that began the shutdown.
    trigger: Option<Arc<str>>,
    failures: Vec<TaskError>,
    gave_up: usize,
}

impl RunState {
    fn new(parent: Option<Context>) -> Self {
        Self {
            judge: new_judge(parent.as_ref()),
            parent,
            results: Lock::default(),
        }
    }

    fn shutdown(&self) -> &Context {
        self.judge.context()
    }

    fn execute(&self, label: &Label, execute: Execute<'_>) {
        let error = run_task(&self.judge, label, execute);
        let mut results = self.results.lock();
        // An actor that watches the parent itself can see it end before the shutdown does.
        let mut contexts = self.parent.iter().chain([self.shutdown()]);
        let is_trigger = results.trigger.is_none() && !contexts.any(Context::is_cancelled);
        if is_trigger {
            results.trigger.clone_from(&label.name);
        }
        match &error {
            Some(error) if !is_failure(error) => results.gave_up += 1,
            error => results.failures.extend(error.clone()),
        }
        drop(results);

        if is_trigger {
            let name = label.name.as_deref().unwrap_or_default();
            let ended = || anyhow::anyhow!("actor {name:?} ended");
            self.shutdown()
                .cancel_with(error.map_or_else(ended, Into::into));
        }
    }

    fn interrupt(&self, label: &Label, interrupt: Interrupt<'_>) {
        self.shutdown().wait();
        if let Some(cause) = self.shutdown().cause()
            && let Err(panic) = attempt(|| interrupt(&cause))
        {
            let failure = Failure::text(panic.kind(), format!("its interrupt {panic}"));
            let error = task_error(label.clone(), failure);
            self.results.lock().failures.push(error);
        }
    }

    fn into_result(mut self) -> Result<Stopped, Errors> {
        let results = mem::take(self.results.get_mut());
        if let Some(errors) = errors_from(results.failures, results.gave_up) {
            return Err(errors);
        }
        Ok(Stopped {
            by: results.trigger,
            cause: self.shutdown().cause().or_else(|| self.parent?.cause()),
        })
    }
}

/// Why [`Actors`] stopped, when none of them failed.
#[derive(Clone, Debug)]
pub struct Stopped {
    by: Option<Arc<str>>,
    cause: Option<Cause>,
}

impl Stopped {
    /// The actor that ended first. `None` if the parent began the shutdown, or there were no actors.
    #[must_use]
    pub fn by(&self) -> Option<&str> {
        self.by.as_deref()
    }

    /// The cause that the interrupts were given. It is `None` only if there were no actors.
    #[must_use]
    pub fn cause(&self) -> Option<&Cause> {
        self.cause.as_ref()
    }
}

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => cause.fmt(f),
            None => f.write_str("there were no actors"),
        }
    }
}
