//! The calls that differ between operating systems, or that `nix` lacks.
//!
//! `--cfg multi_portable` makes Linux take the paths that macOS takes, where it has them.

mod constructors;
mod descriptors;
mod directory;
mod executable;
#[cfg(all(target_os = "linux", not(multi_portable)))]
mod pidfd;
#[cfg(any(not(target_os = "linux"), multi_portable))]
#[path = "no_pidfd.rs"]
mod pidfd;
mod process;
mod socket;
mod system;
mod thread;
mod wait;

pub(crate) use constructors::run_constructors_after;
pub(crate) use descriptors::Watermark;
pub(crate) use directory::with_directory;
pub(crate) use executable::{Executable, is_in_executable};
pub(crate) use pidfd::{open as open_pidfd, signal_at_parents_end};
pub(crate) use process::{Process, any_zombie};
pub(crate) use socket::{Socket, socket_pair};
pub(crate) use system::*;
pub(crate) use thread::{ThreadId, spawn_on_own_stack, stack_size};
pub(crate) use wait::{Exit, any_ready_idly, poll, poll_idly};
