//! What backend authors need. Programs that only run tasks need none of it.
//!
//! A backend starts, stops and collects tasks. It implements [`Engine`] for its group, which makes
//! that a [`Group`](crate::Group), and [`Backend`](crate::Backend) for its builder. For each task it:
//!
//! 1. takes a [`Label`] from [`Roll::admit`];
//! 2. runs it through a [`Runner`], or tells the [`Judge`] how it ended elsewhere;
//! 3. stores the [`Report`] in its [`Outcomes`];
//! 4. calls [`Roll::end`], once nothing of the task is left.
//!
//! Everything that a failure means is decided behind those calls.
//!
//! For maps and streams, one whose tasks share the caller's memory calls [`map_on_threads`] and its
//! two siblings. Any other gives a [`Map`] its own [`Dispatch`] and [`Collect`].
//!
//! A backend whose tasks run in another process also has to take errors and contexts apart, and
//! build them again there: see [`task_error`], [`cause_from_text`] and [`remote_context`].

pub use crate::config::Config;
pub use crate::context::{Remote, is_shared, remote_context, stop_on_cancel, wake_on_cancel};
pub use crate::engine::{
    Capacity, Engine, Judge, Outcomes, Report, Roll, Runner, Setback, Task, Want,
};
pub use crate::error::cause::{cancelled_by, cause_from_text};
pub use crate::error::chain::{is_cancellation, prints_its_causes};
pub use crate::error::errors::errors_from;
pub use crate::error::evidence::{Evidence, Printers};
pub use crate::error::failure::Failure;
pub use crate::error::panic::attempt;
pub use crate::error::still_running::still_running;
pub use crate::error::task_error::{Label, failure_of, task_error};
pub use crate::group::driver::abandon;
pub use crate::map::threads::{map_each_on_threads, map_on_threads, stream_on_threads};
pub use crate::map::{Collect, Dispatch, Map, is_endless};
