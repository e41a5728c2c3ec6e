//! Groups whose tasks may borrow.

use super::driver;
use super::traits::Group;
use crate::context::Context;
use crate::engine::Engine;
use crate::error::{Errors, StillRunning};
use crate::outcome::Outcome;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

/// The group inside [`Backend::scope`](crate::Backend::scope). Its tasks may borrow anything that
/// outlives the call.
///
/// `'scope` is the time in which tasks may run, and `'env` is that of the data which they borrow.
pub struct Scope<'scope, 'env: 'scope, G> {
    pub(crate) engine: G,
    // Both are invariant, or `'scope` could shrink until a task could borrow the body's locals.
    scope: PhantomData<&'scope mut &'scope ()>,
    env: PhantomData<&'env mut &'env ()>,
}

/// Cancels and waits if the body unwinds. It lives in `run_scope`'s frame, where nobody can forget it.
struct Unwinding<'a, G: Engine>(&'a G);

impl<G: Engine> Drop for Unwinding<'_, G> {
    fn drop(&mut self) {
        driver::abandon_scope(self.0);
    }
}

/// Runs `body` with `engine` as its scope. It neither returns nor unwinds while a task is left.
pub(crate) fn run_scope<'env, G, F>(engine: G, body: F) -> Result<Vec<G::Value>, Errors>
where
    G: Engine,
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env, G>) -> anyhow::Result<()>,
{
    // A backend may hand over any group, and a task cannot wait for its own.
    assert!(
        !engine.roll().is_current(),
        "a task cannot use its own group as a scope; make a new group"
    );
    engine.roll().nesting().note_waiter();
    let scope = Scope {
        engine,
        scope: PhantomData,
        env: PhantomData,
    };
    let engine = Unwinding(&scope.engine);
    let error = body(&scope)
        .err()
        .map(|error| engine.0.roll().judge().body_failed(error));
    driver::wait(engine.0, error)
}

impl<'scope, G: Engine> Scope<'scope, '_, G> {
    #[inline]
    fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'scope,
    {
        self.engine.roll().assert_own();
        // SAFETY: the task's borrows last for `'scope`, and `run_scope`, which alone makes a
        // `Scope`, does not leave that lifetime until the engine has no task left.
        unsafe { self.engine.start(name, task, wait) }
    }
}

impl<'scope, G: Engine> Group<'scope, G::Value> for Scope<'scope, '_, G> {
    #[inline]
    fn spawn<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'scope,
    {
        let _ = self.start(None, task, true);
    }

    fn spawn_named<F>(&self, name: impl Into<String>, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'scope,
    {
        let _ = self.start(Some(name.into()), task, true);
    }

    fn try_spawn<F>(&self, task: F) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'scope,
    {
        self.start(None, task, false)
    }

    fn context(&self) -> &Context {
        self.engine.context()
    }

    fn done(&self) -> Context {
        self.engine.done()
    }

    fn completed(&self) -> impl Iterator<Item = Outcome<G::Value>> {
        self.engine.completed()
    }

    fn wait_timeout(&self, timeout: Duration) -> Result<(), StillRunning> {
        self.engine.wait_timeout(timeout)
    }

    /// A body only borrows its scope, so it cannot call this: the scope waits by itself.
    fn wait(self) -> Result<Vec<G::Value>, Errors> {
        self.engine.wait()
    }
}

impl<G: fmt::Debug> fmt::Debug for Scope<'_, '_, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scope").field(&self.engine).finish()
    }
}
