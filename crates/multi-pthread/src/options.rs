//! How a task's thread is set up, and what to say when that is refused.

use crate::sys;
use crate::thread::Attributes;
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Label};
use std::io;
use std::sync::Arc;

/// The systems' own defaults range from 128 KiB to 8 MiB.
const DEFAULT_STACK: usize = 2 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub stack_size: Option<usize>,
    pub guard_size: Option<usize>,
    pub cpus: Option<Arc<[usize]>>,
    pub nice: Option<i32>,
}

fn invalid(message: impl Into<String>) -> Failure {
    Failure::text(ErrorKind::NotStarted, message)
}

impl Options {
    /// The options that are set before the thread starts.
    pub fn attributes(&self) -> Result<Attributes, Failure> {
        if self.guard_size == Some(0) {
            return Err(invalid(
                "guard_size(0) would let a stack overflow corrupt memory; give at least 1",
            ));
        }
        Ok(Attributes {
            stack: self.stack_size.unwrap_or(DEFAULT_STACK),
            guard: self.guard_size,
        })
    }

    /// Why a thread with these options did not start.
    pub fn blame(&self, error: &io::Error) -> Failure {
        let sizes = [
            ("stack_size", self.stack_size),
            ("guard_size", self.guard_size),
        ];
        let set: Vec<_> = sizes
            .iter()
            .filter_map(|&(name, size)| Some(format!("{name}({})", size?)))
            .collect();
        let what = match (set.join(" and "), error.kind()) {
            (set, _) if set.is_empty() => {
                "the OS refused a thread; set a lower `limit`, or raise the limit on threads or memory".to_owned()
            }
            (set, io::ErrorKind::InvalidInput) => format!("the OS refused {set}; give a size that it allows"),
            (set, _) => format!("the OS refused a thread with {set}; ask for less, or set a lower `limit`"),
        };
        Failure::refused(what, error)
    }

    /// Sets the other options on the calling thread, which is that of the task `label`.
    pub fn apply(&self, label: &Label) -> Result<(), Failure> {
        if let Some(cpus) = &self.cpus {
            let turn = label.index.checked_rem(cpus.len());
            let cpu =
                cpus[turn.ok_or_else(|| invalid("pin_to was given no CPU; give at least one"))?];
            let what =
                || format!("pin_to cannot use CPU {cpu}; name one that this process may run on");
            sys::pin(cpu).map_err(|error| Failure::refused(what(), &error))?;
        }
        if let Some(nice) = self.nice {
            if !(-20..=19).contains(&nice) {
                return Err(invalid(format!(
                    "priority({nice}) is out of range; give a nice value from -20 to 19"
                )));
            }
            let what = || {
                format!(
                    "the OS refused priority({nice}); give a higher nice value, or run with the privilege"
                )
            };
            sys::set_nice(nice).map_err(|error| Failure::refused(what(), &error))?;
        }
        if let Some(name) = &label.name {
            let what = "the OS refused the thread's name; use `spawn` instead of `spawn_named`";
            sys::set_name(name).map_err(|error| Failure::refused(what, &error))?;
        }
        Ok(())
    }
}
