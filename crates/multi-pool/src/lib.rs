//! A pool of worker processes for blocking tasks: a task may crash, hang or leak, and that costs one
//! call.
//!
//! ```
//! use multi_pool::{Context, Pool};
//!
//! fn main() -> anyhow::Result<()> {
//!     let pool = Pool::new(2)?;
//!     assert_eq!(pool.call(&Context::new(), 20, |_, n: u64| Ok(n + 1))?, 21);
//!     Ok(())
//! }
//! ```
//!
//! `multi-proc` re-exports all of this, and adds the backend that forks and a channel. Examples and
//! messages name that crate; with this one alone, write `multi_pool` in its place.
//!
//! # Logs
//!
//! What a task logs reaches the program's logger with the feature `log`, and its subscriber with `tracing`.
//! Each record comes once, even if the program bridges the two crates. Forks and pools in a worker are
//! heard too, but not a process that a task makes with a bare `fork`.
//!
//! A worker asks the program's filter once for each target and level, or for each callsite of `tracing`. A
//! change of the program's level or of a subscriber's filter holds from the next call on. A logger's answer
//! about a target is kept for a second.
//!
//! The thread that waits for the call calls the logger. For a future, or while that thread is busy, one
//! library thread does. So the time and the thread that a logger adds are those of the record's arrival.
//!
//! | If the logger | Then |
//! |---|---|
//! | is slow, or blocks | A task waits once it has logged about 1 MB more, and its deadline still runs. Other calls go on. |
//! | blocks the library's thread for over a second | Outcomes no longer wait for their records, which follow later. |
//! | panics | That record is lost. |
//! | calls the pool | It gets its answer. Meanwhile records are kept without bound, so that a worker can become free. |
//!
//! In a record of over 16 MiB, each text is cut to 64 KiB, and says so. A task's spans nest 256 deep. Past
//! 4,096 open spans, or 32 MiB of their values, the oldest are closed.
//!
//! With `tracing`, each worker's start and end is an event with the target `multi_proc` and the field `pid`.
//! A death is a warning, and the others are at the debug level. They may come from a library thread, so
//! the subscriber should be global.
//!
//! # Output
//!
//! This holds for `Processes` too. Where standard output or error is not a terminal, a worker prints into a
//! pipe. One library thread writes whole lines to wherever the program's own stream then points, and C's
//! `stdout` in a worker writes each line at once. If both streams are one file, a task's lines keep their
//! order between them. Standard output is flushed before a fork and after each task.
//!
//! | If the program's stream | Then |
//! |---|---|
//! | has a slow reader | A task that prints waits, and so does its outcome, but not past a deadline or a cancellation. If a worker has run two calls back to back, their outcomes wait only 100 ms. The rest follows later, even after the program has exited. |
//! | has lost its reader | Printing fails with `BrokenPipe`. A task that was running at that moment may get a few writes further. |
//! | is closed | What is printed is discarded. |
//! | fails, as on a full disk | The task fails with that error, and so may the items next to it in a map. Its worker is replaced. |
//!
//! The pipe of a process that a task leaves running is handed to `cat`, which leaves when that process
//! does. On a system without `sh` and `cat`, such a process can print only while the program runs.
//!
//! # In a shared library
//!
//! A pool works in a `cdylib`, whatever threads its host has. A worker is a new start of the host's
//! executable with the library preloaded, which takes over before the host's `main`. Each library in a host
//! has its own workers, and stays loaded after a `dlclose` once it has built a pool.
//!
//! - A task must be a function of the same library, and cannot call the host's interpreter.
//! - A worker has only what the host and the library are linked with. If it needs something that the host
//!   has loaded with `dlopen`, name that in `env("LD_PRELOAD", ..)`.
//! - The program's own `LD_PRELOAD` is kept, after the library. AddressSanitizer objects to that, unless
//!   `ASAN_OPTIONS` has `verify_asan_link_order=0`.
//! - In a worker, `std::env::args` is the host's name and `--version`.
//! - A worker inherits what the host had open, without close-on-exec, when it loaded the library.
//! - A path with a space, a colon or `$` is reached through `/proc`, which a program that has changed its
//!   user may not do.
//!
//! In these cases `build` fails with `NotStarted`, and says why:
//!
//! | The case | What happens |
//! |---|---|
//! | The host is static, setuid, setgid or hardened, or its real and effective user differ. | Nothing is started. |
//! | The library has been replaced or deleted, or the user cannot read it. | Nothing is started. Workers that are running go on. |
//! | The loader fails, as for a missing dependency. | The error has the loader's message. |
//! | The loader ignores the preload. | The host's `main` runs, with the one argument `--version`, no input and none of the program's streams. It cannot build a pool. After five seconds it is killed, with what it has started. |

mod briefing;
mod builder;
mod call;
mod code;
mod entry;
mod launcher;
mod map;
mod mark;
mod nesting;
mod pool;
mod program;
mod replies;
mod reply_sender;
mod sandbox;
mod stateful;
mod stats;
mod strays;
mod task;
mod worker;

pub use builder::PoolBuilder;
pub use call::Call;
pub use entry::init;
#[doc(no_inline)]
pub use multi_core::{
    CancelGuard, Cancelled, Cause, Context, ErrorKind, Outcome, StillRunning, Stream, TaskError,
};
#[cfg(feature = "sandbox")]
#[doc(inline)]
pub use multi_sandbox::Sandbox;
pub use multi_wire::{CodecError, Descriptor, SharedBytes};
pub use multi_worker::worker_index;
pub use pool::{Pool, isolate};
pub use replies::{Replies, RepliesIter};
pub use reply_sender::{ReplyError, ReplySender};
pub use stateful::StatefulPool;
pub use stats::PoolStats;
