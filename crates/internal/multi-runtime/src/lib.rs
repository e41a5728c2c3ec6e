//! Locks, waits and threads that a forked child can go on using.
//!
//! **Internal to multi, with no stable API.**
//!
//! The locks and waits of `std` wrap OS objects on macOS, which a forked child may not use, and
//! those of other crates keep global tables behind locks that a fork can catch held. Here each is
//! a plain word in memory. Threads sleep where the fork gate can count them, and each global starts
//! afresh in a child.

mod bulk;
mod daemon;
mod escape;
mod event;
pub mod futex;
mod gate;
mod heap;
mod large;
mod last_owner;
mod latch;
mod lock;
#[cfg(loom)]
pub mod model;
mod offload;
mod own_threads;
mod padded;
mod parked;
mod per_process;
mod random;
mod settings;
mod span;
mod spin;
mod sys;
mod thread_end;
mod thread_pool;
pub mod timer;
mod unwind;

pub use bulk::{Bulk, Number};
pub use daemon::{as_daemon, is_daemon, spawn_bare_daemon, spawn_daemon};
pub use escape::{escape_line, escape_lines};
pub use event::{Event, LocalEvent, LocalWaitQueue, WaitQueue};
pub use gate::{ClosedGate, count_one_as_idle, idle};
pub use heap::{Headroom, let_memory_run_out};
pub use large::{prefer_huge_pages, reserve_to_fill, try_extend};
pub use last_owner::{drop_last, with_upgraded};
pub use latch::Latch;
pub use lock::{Lock, LockGuard};
pub use offload::{discard, offload};
pub use own_threads::thread_names;
pub use padded::Padded;
pub use parked::{PoolThread, end_parked_threads};
pub use per_process::{PerProcess, generation};
pub use random::random;
pub use settings::{ThreadSettings, cores};
pub use span::CallerSpan;
pub use spin::{lag, spin_briefly, spin_until};
pub use sys::{spawn_pthread, with_signals_blocked};
pub use thread_end::at_thread_end;
pub use thread_pool::{Job, ThreadPool};
pub use unwind::{contain, discard_each, discard_payload};

/// The atomics of the protocols that loom checks.
#[cfg(loom)]
pub use loom::sync::atomic;
/// The atomics of the protocols that loom checks.
#[cfg(not(loom))]
pub use std::sync::atomic;

#[cfg(loom)]
use model::{sleep_on, wake_from};
/// The sleep and wake calls for a word of [`atomic`], which loom replaces with a model.
#[cfg(not(loom))]
use sys::{wait as sleep_on, wake as wake_from};
