//! The one place that calls `fork`.

use super::{Hook, Processes};
use crate::child::{self, Call, Port, Terms, Trouble};
use crate::clock::Anchor;
use crate::link::{Bells, Link, Shape};
use crate::process::Process;
use crate::squad::{Owner, Worker};
use crate::sys;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_runtime::ClosedGate;
use multi_wire::Mapping;
use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long a thread that has finished may stay visible.
const PATIENCE: Duration = Duration::from_millis(300);

/// Forks the workers of one group or map.
pub(super) struct Forker {
    pub owner: Owner,
    terms: Terms,
    on_start: Option<Hook>,
    assume_fork_safe: bool,
    /// Once threads have been waited for in vain, the next task does not wait again.
    patience: Cell<Duration>,
}

fn shared_memory(len: usize) -> Result<Mapping, Failure> {
    let refused = "the OS refused shared memory for a process; set a lower `limit`, or raise the limit on memory";
    Mapping::anonymous(len).map_err(|error| Failure::refused(refused, &error))
}

impl Forker {
    pub fn new(backend: &Processes, one_job: bool) -> Self {
        let owner = Owner::new(&backend.config, Arc::clone(&backend.options));
        let judge = owner.roll().judge();
        let (heeds_successes, heeds_errors) = (judge.heeds_successes(), judge.heeds_errors());
        let terms = Terms {
            heeds_successes,
            heeds_errors,
            one_job,
            ..backend.options.terms(judge.task_timeout())
        };
        let (on_start, assume_fork_safe) = (backend.on_start.clone(), backend.assume_fork_safe);
        Self {
            owner,
            terms,
            on_start,
            assume_fork_safe,
            patience: Cell::new(PATIENCE),
        }
    }

    fn close_gate(&self) -> Result<ClosedGate, Failure> {
        const WAYS_OUT: &str = "use `Pool` or `isolate`, or, if the task needs nothing that other threads could be holding, \
            `unsafe { Processes::new().assume_fork_safe() }`";
        if self.assume_fork_safe {
            return Ok(ClosedGate::ignoring_others());
        }
        let alone = ClosedGate::when_alone(self.patience.replace(Duration::ZERO));
        let alone = alone.map_err(|error| {
            Failure::refused(
                format!("cannot count threads to see that a fork is safe; {WAYS_OUT}"),
                &error,
            )
        })?;
        alone
            .inspect(|_| self.patience.set(PATIENCE))
            .map_err(|threads| {
                let message = format!(
                    "cannot fork safely, because the program has {threads} threads; {WAYS_OUT}"
                );
                Failure::text(ErrorKind::NotStarted, message)
            })
    }

    /// Forks a worker that calls `run` for each job. In the parent `run` is not called.
    pub fn fork(
        &self,
        run: impl FnMut(Call<'_>) -> Result<(), Trouble>,
    ) -> Result<Box<Worker>, Failure> {
        self.owner.supervise()?;
        let bells = self
            .owner
            .bell(|| Ok(Bells::new(shared_memory(Bells::LEN)?).bell(0)))?
            .all();
        let (shape, quota) = if self.terms.one_job {
            (Shape::ONE_JOB, 1)
        } else {
            (Shape::MANY_JOBS, usize::MAX)
        };
        let link = Link::new(shared_memory(shape.len())?, shape);
        link.header().reset();
        let (parent, anchor, leads) = (
            std::process::id() as i32,
            Anchor::get(),
            self.owner.options().kill_descendants,
        );

        let gate = self.close_gate()?;
        // With this held, no thread that has been vouched for can be printing. On macOS the child
        // could not release it.
        let stdout =
            (self.assume_fork_safe && cfg!(target_os = "linux")).then(|| io::stdout().lock());
        // Or the child would print it again.
        child::flush();
        // SAFETY: every other thread is at rest behind the gate, holding no lock, or the user has
        // vouched for it. The child never leaves `serve`.
        let forked = sys::check(unsafe { libc::fork() });
        drop(stdout);
        if matches!(forked, Ok(0)) {
            let set_up = |apply_limits: &dyn Fn() -> _| {
                child::skip_exit_handlers();
                if leads {
                    child::lead_group()?;
                }
                child::die_with_parent(parent, true, leads)?;
                apply_limits()?;
                self.on_start.as_deref().map_or(Ok(()), child::on_start)
            };
            child::serve(
                Port::new(link, bells.clone()),
                &self.terms,
                anchor,
                set_up,
                run,
            );
        }
        drop(gate);

        let refused = "the OS refused to fork; set a lower `limit`, or raise the limit on processes or memory";
        let process = Process::adopt(
            forked.map_err(|error| Failure::refused(refused, &error))?,
            leads,
        );
        // SAFETY: only the squad holds the link, and an inherited squad is neither used nor dropped.
        unsafe { sys::keep_from_children(link.mapping()) };
        Ok(Worker::new(process, link, quota, self.terms.task_timeout))
    }
}
