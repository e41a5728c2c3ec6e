//! The kinds of pool, user and system on which a case runs.

use multi_proc::{Context, Pool, PoolBuilder, Sandbox, TaskError};
use multi_testkit::{Case, Need};
use nix::unistd::{Gid, Uid, setgid, setuid};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::os::unix::process::CommandExt;
use std::{fs, io};

const NOBODY: u32 = 65534;

pub const ROOT: Need = ("root", || Uid::effective().is_root());
pub const LANDLOCK: Need = ("Landlock", || landlock_abi() >= 1);
pub const LANDLOCK_6: Need = ("Landlock's ABI 6", || landlock_abi() >= 6);
pub const LANDLOCK_8: Need = ("Landlock's ABI 8", || landlock_abi() >= 8);

pub fn landlock_abi() -> i64 {
    // SAFETY: with this flag the call reads nothing.
    unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, 1) }
}

/// Where a task runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Worker,
    Fork,
}

impl Way {
    /// One worker with no sandbox.
    pub fn plain(self) -> PoolBuilder {
        // Sanitizers take their options from the environment.
        let options = std::env::vars().filter(|it| it.0.ends_with("SAN_OPTIONS"));
        let builder = options.fold(Pool::builder(), |builder, it| builder.env(it.0, it.1));
        match self {
            Self::Worker => builder.workers(1),
            Self::Fork => builder.workers(1).fork_each_call(),
        }
    }

    pub fn confined(self) -> PoolBuilder {
        self.plain().sandbox(Sandbox::new())
    }
}

/// Makes two cases of each function, which takes a [`Way`].
macro_rules! each_way {
    ($($function:ident),* $(,)?) => {
        vec![$(
            Case::new(stringify!($function), || $function(Way::Worker)),
            Case::new(concat!(stringify!($function), "::fork_each_call"), || $function(Way::Fork)),
        )*]
    };
}
pub(crate) use each_way;

pub fn needing(need: Need, cases: Vec<Case>) -> impl Iterator<Item = Case> {
    cases.into_iter().map(move |case| case.needs(need))
}

/// Has `case` run as an ordinary user, even if the tests run as root.
pub fn not_as_root(case: Case) -> Case {
    const PUBLIC: Need = ("a test program that any user can run", || {
        let mut command = multi_testkit::program("victim");
        !Uid::effective().is_root() || command.uid(NOBODY).gid(NOBODY).output().is_ok()
    });
    case.needs(PUBLIC).after(|| {
        if Uid::effective().is_root() {
            setgid(Gid::from_raw(NOBODY)).unwrap();
            setuid(Uid::from_raw(NOBODY)).unwrap();
            // As after an `exec`.
            nix::sys::prctl::set_dumpable(true).unwrap();
        }
    })
}

/// Has this process and its workers find that the kernel lacks a system `call`.
pub fn hide(call: i64) {
    let (rules, missing) = (
        [(call, Vec::new())],
        SeccompAction::Errno(libc::ENOSYS as u32),
    );
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, missing, architecture);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

pub fn call<A, T>(
    pool: &Pool,
    argument: A,
    task: fn(&Context, A) -> anyhow::Result<T>,
) -> Result<T, TaskError>
where
    A: Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    pool.call(&Context::new(), argument, task)
}

/// The result of a C function that gives a negative number for an error.
pub fn checked(code: impl Into<i64>) -> io::Result<i64> {
    Some(code.into())
        .filter(|&it| it >= 0)
        .ok_or_else(io::Error::last_os_error)
}

/// One line of /proc's list of a process's mappings.
pub struct Mapped {
    pub range: std::ops::Range<usize>,
    pub permissions: String,
    pub inode: u64,
}

/// Those of this process. A confined one needs the right to read /proc.
pub fn mappings() -> Vec<Mapped> {
    let describe = |line: &str| {
        let words = Vec::from_iter(
            line.split([' ', '-'])
                .take(2)
                .chain(line.split_whitespace().skip(1)),
        );
        let address = |at: usize| usize::from_str_radix(words[at], 16).unwrap();
        Mapped {
            range: address(0)..address(1),
            permissions: words[2].to_owned(),
            inode: words[5].parse().unwrap(),
        }
    };
    let list = fs::read_to_string("/proc/self/maps").unwrap();
    list.lines().map(describe).collect()
}

pub fn count_descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}
