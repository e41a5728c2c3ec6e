//! What multi needs from the OS to run other processes: children and their descendants, signals,
//! sockets, shared memory, clocks, and the room that is left on the stack.
//!
//! **Internal to multi, with no stable API.**
//!
//! `--cfg multi_portable` makes Linux take the paths that macOS takes, where it has them.
//!
//! | Need | Linux | macOS |
//! |---|---|---|
//! | Sleep on a word | futex | `os_sync_wait_on_address` |
//! | Count threads | `/proc/self/task` | `proc_pidinfo` |
//! | Read a child's memory | `/proc/PID/statm` | `proc_pid_rusage`, and `PROC_PIDREGIONINFO` before a kill |
//! | Watch a child | a pidfd, or `waitid` if that is denied | `waitid` (portable) |
//! | End with the parent | a thread on the parent's pidfd and a socket; `PR_SET_PDEATHSIG` for a worker that is stopped or has called `exec` | a thread on that socket, which also looks every 200 ms (portable) |
//! | Find descendants | a mark in `RLIMIT_LOCKS`, and their children | a mark in the environment, and the children of the stopped worker (portable) |
//! | Wait for many output pipes | epoll | `poll` (portable) |
//! | A pool's shared memory | `memfd_create` | `shm_open`, unlinked at once (portable) |
//! | Tell which file a function is in | `dl_iterate_phdr` | `dladdr` |
//! | Start a worker from a shared library | `LD_PRELOAD` | `DYLD_INSERT_LIBRARIES` |
//! | `priority` | the thread's nice value | a priority of the default policy |
//! | Thread names | 15 bytes | 63 bytes |

mod allowance;
mod attachment;
mod child;
pub mod clock;
mod constructors;
mod depth;
pub mod descendants;
mod descriptors;
mod directory;
mod executable;
pub mod file;
mod frozen;
pub mod host_output;
mod inheritable;
mod library;
mod loaded_file;
mod mapping;
pub mod module;
#[cfg(all(target_os = "linux", not(multi_portable)))]
mod pidfd;
#[cfg(any(not(target_os = "linux"), multi_portable))]
#[path = "no_pidfd.rs"]
mod pidfd;
pub mod signal;
mod socket;
pub mod stack;
mod streams;
mod system;
mod thread;
mod usage;
mod wait;
mod watchlist;

pub use allowance::Allowance;
pub use attachment::{Attachment, FileId, LockedByte};
pub use child::{Child, any_zombie};
pub use constructors::run_constructors_after;
pub use depth::{Depth, TooDeep};
pub use descriptors::Watermark;
pub use directory::with_directory;
pub use executable::Executable;
pub use frozen::FrozenBytes;
pub use inheritable::{OpenDescriptor, describe_inheritable, inheritable_descriptors};
pub use library::Library;
pub use mapping::Mapping;
pub use pidfd::{open as open_pidfd, signal_at_parents_end};
pub use socket::{Drained, MOST_DESCRIPTORS, Socket, socket_pair};
pub use streams::{ClosedStreams, open_closed_streams};
pub use system::*;
pub use thread::{ThreadId, spawn_on_own_stack, stack_size};
pub use usage::{Memory, cpu_time_of, memory_of, own_memory, private_memory_of, shows_own_pids};
pub use wait::{Exit, any_ready_idly, poll, poll_both_idly, poll_idly, try_poll};
pub use watchlist::Watchlist;
