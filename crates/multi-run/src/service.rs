//! One long-running function that can be started and stopped.

use crate::task::{is_failure, new_judge, run_task, thread_refused};
use multi_core::backend::{Failure, Judge, Label, attempt, task_error};
use multi_runtime::{Lock, generation};
use multi_thread::prelude::*;
use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

type Filter = Arc<dyn Fn(&TaskError) -> bool + Send + Sync>;

/// Runs at most one instance of a long-running function at a time, any number of times.
///
/// Share it by reference or in an `Arc`. Dropping it [stops](Self::stop) it. In a forked child it
/// is as if it had never run.
///
/// ```
/// use multi_run::Service;
/// use std::time::Duration;
///
/// let service = Service::new().hand_off(Duration::from_millis(10));
/// service.start(|ctx| Ok(ctx.wait()))?;
/// assert!(service.start(|_| Ok(())).is_err());
///
/// service.stop();
/// assert!(!service.is_running());
/// # Ok::<(), multi_run::TaskError>(())
/// ```
#[must_use = "dropping a service stops it"]
pub struct Service {
    hand_off: Duration,
    parent: Option<Context>,
    filter: Filter,
    latest: Lock<Option<Arc<Instance>>>,
}

/// One run of the function.
struct Instance {
    judge: Judge,
    filter: Filter,
    /// Ends once `error` is set and nothing of the function is left.
    done: Context,
    error: Lock<Option<TaskError>>,
    thread: Lock<Option<ThreadId>>,
    generation: u32,
}

impl Service {
    /// A service that is not running.
    pub fn new() -> Self {
        Self {
            hand_off: Duration::from_millis(100),
            parent: None,
            filter: Arc::new(|_| true),
            latest: Lock::default(),
        }
    }

    /// Sets how long [`start`](Self::start) waits for an early failure. It is 100 ms unless set.
    pub fn hand_off(mut self, period: Duration) -> Self {
        self.hand_off = period;
        self
    }

    /// Cancels the function when `parent` ends, and refuses to start after that.
    pub fn parent(mut self, parent: &Context) -> Self {
        self.parent = Some(parent.clone());
        self
    }

    /// Shows `keep` each error or panic of the function, on the function's thread, before the
    /// service counts as stopped. If it returns false, the function counts as having succeeded.
    ///
    /// A function that only gives up after a [`stop`](Self::stop) has no error.
    pub fn on_error(mut self, keep: impl Fn(&TaskError) -> bool + Send + Sync + 'static) -> Self {
        self.filter = Arc::new(keep);
        self
    }

    /// Runs `function` on this thread, and blocks until it returns.
    ///
    /// # Errors
    ///
    /// The function failed or panicked. Or it was not called: the kind is
    /// [`NotStarted`](ErrorKind::NotStarted), for [`AlreadyRunning`] or a parent that has ended.
    pub fn run(
        &self,
        function: impl FnOnce(&Context) -> anyhow::Result<()>,
    ) -> Result<(), TaskError> {
        let instance = self.claim()?;
        instance.run(function);
        instance.result()
    }

    /// Runs `function` on another thread, and blocks until it returns or the
    /// [`hand_off`](Self::hand_off) period is over. If it still runs then, it has started, and a
    /// later failure goes to [`last_error`](Self::last_error).
    ///
    /// # Errors
    ///
    /// As [`run`](Self::run), within the period. A thread that the OS refuses is `NotStarted` too.
    pub fn start(
        &self,
        function: impl FnOnce(&Context) -> anyhow::Result<()> + Send + 'static,
    ) -> Result<(), TaskError> {
        let instance = self.claim()?;
        let (group, began) = (Threads::new().group(), Context::new());
        group.spawn({
            let (instance, began) = (Arc::clone(&instance), began.clone());
            move |_| {
                began.cancel();
                instance.run(function);
                Ok(())
            }
        });
        // However short the period, a function without a thread has not started.
        Context::any([&began, &group.done()]).wait();
        if began.is_cancelled() {
            group.detach();
        } else {
            let errors = group.wait().err();
            instance.end(errors.map(|errors| thread_refused(Label::NONE, errors.first())));
        }
        match instance.done.sleep(self.hand_off) {
            Ok(()) => Ok(()),
            Err(_) => instance.result(),
        }
    }

    /// Cancels the function's context, and blocks until the function has returned and its captures
    /// are dropped. It does nothing if the service is not running.
    ///
    /// On the function's own thread it only cancels. Any other thread that the function waits for
    /// must not call it.
    pub fn stop(&self) {
        let Some(instance) = self.latest() else {
            return;
        };
        instance.judge.context().cancel();
        if *instance.thread.lock() != Some(thread::current().id()) {
            instance.done.wait();
        }
    }

    /// Whether a function has been started and has not fully stopped.
    #[must_use]
    pub fn is_running(&self) -> bool {
        self.latest().is_some_and(|it| it.is_running())
    }

    /// A context that ends when the function that runs now has fully stopped. If none runs, it has
    /// already ended. Cancelling it does not stop the service.
    #[must_use]
    pub fn done(&self) -> Context {
        Context::all(self.latest().as_ref().map(|instance| &instance.done))
    }

    /// The error with which the latest function ended. Starting another clears it.
    #[must_use]
    pub fn last_error(&self) -> Option<TaskError> {
        self.latest()?.result().err()
    }

    fn latest(&self) -> Option<Arc<Instance>> {
        self.latest.lock().clone().filter(|it| it.is_ours())
    }

    fn claim(&self) -> Result<Arc<Instance>, TaskError> {
        let refuse = |why| task_error(Label::NONE, Failure::new(ErrorKind::NotStarted, why));
        let instance = Arc::new(Instance {
            judge: new_judge(self.parent.as_ref()),
            filter: Arc::clone(&self.filter),
            done: Context::new(),
            error: Lock::default(),
            thread: Lock::default(),
            generation: generation(),
        });
        if let Err(cancelled) = instance.judge.context().check() {
            return Err(refuse(cancelled.into()));
        }
        let mut latest = self.latest.lock();
        if latest.as_ref().is_some_and(|it| it.is_running()) {
            drop(latest);
            return Err(refuse(AlreadyRunning.into()));
        }
        // The earlier one holds a user's error, which must not be dropped under the lock.
        let _earlier = latest.replace(Arc::clone(&instance));
        drop(latest);
        Ok(instance)
    }
}

impl Instance {
    /// False in a forked child, where nothing would ever end it.
    fn is_ours(&self) -> bool {
        self.generation == generation()
    }

    fn is_running(&self) -> bool {
        self.is_ours() && !self.done.is_cancelled()
    }

    fn run(&self, function: impl FnOnce(&Context) -> anyhow::Result<()>) {
        *self.thread.lock() = Some(thread::current().id());
        let error = run_task(&self.judge, &Label::NONE, function).filter(is_failure);
        self.end(error.filter(|error| attempt(|| (self.filter)(error)).unwrap_or(true)));
    }

    fn end(&self, error: Option<TaskError>) {
        *self.error.lock() = error;
        self.done.cancel();
    }

    fn result(&self) -> Result<(), TaskError> {
        self.error.lock().clone().map_or(Ok(()), Err)
    }
}

impl Default for Service {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("is_running", &self.is_running())
            .field("last_error", &self.last_error())
            .finish_non_exhaustive()
    }
}

/// Why a [`Service`] refused a second function. Find it with [`TaskError::downcast_ref`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlreadyRunning;

impl fmt::Display for AlreadyRunning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the service is already running; stop it first")
    }
}

impl Error for AlreadyRunning {}
