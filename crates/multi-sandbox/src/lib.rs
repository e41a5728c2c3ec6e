//! What a confined process may do. `PoolBuilder::sandbox` in `multi-pool` and `multi-proc` takes a
//! [`Sandbox`], with their feature `sandbox`.

#[cfg_attr(
    all(
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64"),
        not(multi_portable)
    ),
    path = "linux/mod.rs"
)]
mod os;
mod policy;

#[doc(hidden)]
pub use policy::{Needs, Policy};

use policy::Access;
use std::path::{Path, PathBuf};

/// The rights of a process that may be taken over by its input.
///
/// [`new`](Self::new) leaves it computing, threads, clocks, randomness, and the descriptors and bytes
/// that it is given. It has no files, no sockets of its own, no new programs or processes, no signal to
/// or trace of another process, no capabilities, no terminal and no core dump. A call that is denied
/// fails with `EPERM`, or for a path with `EACCES`.
///
/// ```
/// use multi_sandbox::Sandbox;
///
/// let sandbox = Sandbox::new().read("/usr/share/fonts").write("thumbnails");
/// ```
///
/// It needs Linux with seccomp, and Landlock too if a path is granted. It has had no outside audit.
#[derive(Clone, Debug, Default)]
#[must_use = "give it to `PoolBuilder::sandbox`"]
pub struct Sandbox {
    grants: Vec<(PathBuf, Access)>,
    syscalls: Vec<i64>,
    newest_landlock: Option<i32>,
}

impl Sandbox {
    /// One that grants nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Grants reading the file at `path`, or all that is beneath the folder there.
    ///
    /// It must exist when the pool is built. A relative path or a symbolic link is resolved then.
    ///
    /// No link, `..` or path through `/proc` leads out of a granted folder.
    pub fn read(mut self, path: impl AsRef<Path>) -> Self {
        self.grants.push((path.as_ref().into(), Access::Read));
        self
    }

    /// As [`read`](Self::read), and it also grants writing there, and making, renaming and removing
    /// files and folders.
    ///
    /// It does not grant changing their modes, owners or times. Nor does it grant making a symbolic link,
    /// a named pipe or a setuid file, which would be a trap for whoever uses the folder next.
    ///
    /// It is refused for a folder from which the program loads code, such as `.` under `cargo run`, since the
    /// next worker would run what it finds there. For the same reason, `on_start` must not trust these files.
    pub fn write(mut self, path: impl AsRef<Path>) -> Self {
        self.grants.push((path.as_ref().into(), Access::Write));
        self
    }

    /// Allows the system call with this `number`, such as `libc::SYS_sched_setaffinity`, with any
    /// arguments. Whoever takes the process over can use it too.
    ///
    /// A call that opens a file still reaches only the paths that are granted.
    pub fn allow_syscall(mut self, number: i64) -> Self {
        self.syscalls.push(number);
        self
    }

    /// For tests: behaves as on a kernel whose Landlock has at most this ABI.
    #[doc(hidden)]
    pub fn as_with_landlock(mut self, abi: i32) -> Self {
        self.newest_landlock = Some(abi);
        self
    }
}
