//! The seccomp filters, and the calls whose arguments they look at.
//!
//! The main filter lists what is allowed, so a call that Linux adds later is denied, and so are io_uring
//! and x32. A denied call fails, and does not kill: each C library tries new calls, and then falls back.

use super::paths::{self, Landlock};
use super::{prefix, syscalls};
use crate::Policy;
use anyhow::{Result, anyhow};
use libc::*;
use seccompiler::SeccompCmpArgLen::{Dword, Qword};
use seccompiler::SeccompCmpOp::{Eq, MaskedEq, Ne};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};
use std::collections::BTreeMap;

/// A call matches if any of its rules does, or if it has none.
type Rules = BTreeMap<i64, Vec<SeccompRule>>;

const DENY: SeccompAction = SeccompAction::Errno(EPERM as u32);

/// The flags that `clone` may have besides those that make a thread.
const OF_THREADS: c_int = CLONE_FS
    | CLONE_FILES
    | CLONE_SYSVSEM
    | CLONE_SETTLS
    | CLONE_PARENT_SETTID
    | CLONE_CHILD_SETTID
    | CLONE_CHILD_CLEARTID
    | CLONE_DETACHED;
const SHARED_MEMORY: c_int = MAP_SHARED | MAP_ANONYMOUS;

/// Each takes the target's pid first. `tkill` takes a thread's, so it reaches only the first one.
const SIGNALLING: [i64; 5] = [
    SYS_kill,
    SYS_tkill,
    SYS_tgkill,
    SYS_rt_sigqueueinfo,
    SYS_rt_tgsigqueueinfo,
];

pub(super) fn install(policy: &Policy, landlock: Landlock, has_threads: bool) -> Result<()> {
    let mut allowed = by_arguments();
    allowed.extend(syscalls::always().map(any));
    if paths::opens_files(policy) {
        allowed.extend(syscalls::WITH_LANDLOCK.iter().copied().map(any));
        allowed.extend(
            syscalls::OPENING
                .iter()
                .map(|&(call, at)| (call, opening(at))),
        );
        allowed.extend(landlock.covers_truncation().then(|| any(SYS_truncate)));
        // That flag makes a device.
        allowed.insert(
            SYS_renameat2,
            vec![all([bits(4, RENAME_WHITEOUT as c_int, 0)])],
        );
        #[cfg(target_arch = "x86_64")]
        allowed.insert(SYS_creat, vec![all([is_plain_mode(1)])]);
    }
    allowed.extend(landlock.guards_tkill(has_threads).then(|| any(SYS_tkill)));
    allowed.extend(mapping(policy));
    if policy.needs.forks {
        allow_forks(&mut allowed);
    }
    allowed.extend(policy.syscalls.iter().copied().map(any));
    let (plain, allowed): (Rules, Rules) = allowed.into_iter().partition(|it| it.1.is_empty());
    let rest = compile(allowed, SeccompAction::Allow, DENY)?;
    apply(&[prefix::allowing(plain.into_keys().collect()), rest].concat())
}

/// Denies all that [`allow_forks`] and [`mapping`] have allowed for forking.
pub(super) fn install_in_fork(policy: &Policy, landlock_guards_tkill: bool) -> Result<()> {
    let forking = syscalls::FORKING.iter().copied().chain([SYS_socketpair]);
    let mut denied = Rules::from_iter(forking.map(any));
    let is_another = || vec![all([int(0, Ne, own_pid())])];
    denied.extend(SIGNALLING.map(|call| (call, is_another())));
    denied.insert(
        SYS_setsockopt,
        vec![all([is(1, SOL_SOCKET), is(2, SO_SNDBUF)])],
    );
    denied.insert(SYS_clone, vec![all([bits(0, CLONE_THREAD, 0)])]);
    if policy.needs.has_memory_limit {
        denied.insert(SYS_mmap, vec![all([bits(3, SHARED_MEMORY, SHARED_MEMORY)])]);
    }
    denied.retain(|&call, _| call != SYS_tkill || !landlock_guards_tkill);
    denied.retain(|call, _| !policy.syscalls.contains(call));
    apply(&compile(denied, DENY, SeccompAction::Allow)?)
}

fn allow_forks(allowed: &mut Rules) {
    allowed.extend(
        syscalls::FORKING
            .iter()
            .chain(&SIGNALLING)
            .copied()
            .map(any),
    );
    let as_fork = bits(0, !(CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID), SIGCHLD);
    allowed.entry(SYS_clone).or_default().push(all([as_fork]));
    let send_buffer = all([is(1, SOL_SOCKET), is(2, SO_SNDBUF)]);
    allowed.entry(SYS_setsockopt).or_default().push(send_buffer);
    // A datagram socket could send to any address.
    let is_stream = bits(1, !(SOCK_CLOEXEC | SOCK_NONBLOCK), SOCK_STREAM);
    allowed.insert(SYS_socketpair, vec![all([is(0, AF_UNIX), is_stream])]);
}

fn by_arguments() -> Rules {
    let thread = CLONE_THREAD | CLONE_VM | CLONE_SIGHAND;
    // A worker moves these between tasks. Its parent does not rely on them.
    let own_limits = [RLIMIT_DATA, RLIMIT_CPU, RLIMIT_NOFILE].map(|it| it as c_int);
    let only_reads = SeccompCondition::new(2, Qword, Eq, 0).expect("a call has six arguments");
    let mut limits = Vec::from(own_limits.map(|it| all([is(0, 0), is(1, it)])));
    limits.push(all([is(0, 0), only_reads]));
    // The first flag makes a new connection.
    let sending = |at| vec![all([bits(at, MSG_FASTOPEN | MSG_OOB, 0)])];

    let mut rules = Rules::from([
        (SYS_sendto, sending(3)),
        (SYS_sendmsg, sending(2)),
        (SYS_clone, vec![all([bits(0, !OF_THREADS, thread)])]),
        (SYS_prlimit64, limits),
        (SYS_sched_setaffinity, one_of(0, [0])),
        (
            SYS_setpriority,
            vec![all([is(0, PRIO_PROCESS as c_int), is(1, 0)])],
        ),
        (SYS_fcntl, fcntl_commands()),
        (SYS_ioctl, ioctl_requests()),
        (SYS_prctl, prctl_options()),
        (
            SYS_getsockopt,
            socket_options(&[SO_ERROR, SO_TYPE, SO_PEERCRED, SO_SNDBUF]),
        ),
        (SYS_setsockopt, socket_options(&[])),
    ]);
    #[cfg(target_arch = "x86_64")]
    rules.insert(SYS_setrlimit, one_of(0, own_limits));
    rules.extend(SIGNALLING.map(|call| (call, one_of(0, [own_pid()]))));
    rules
}

/// Owners, leases and `O_ASYNC` send signals to other processes.
fn fcntl_commands() -> Vec<SeccompRule> {
    #[rustfmt::skip]
    let mut rules = one_of(1, [
        F_GETFD, F_SETFD, F_GETFL, F_DUPFD, F_DUPFD_CLOEXEC, F_GETLK, F_SETLK, F_SETLKW, F_OFD_GETLK,
        F_OFD_SETLK, F_OFD_SETLKW, F_GET_SEALS, F_ADD_SEALS,
    ]);
    rules.push(all([is(1, F_SETFL), bits(2, O_ASYNC, 0)]));
    rules
}

/// The last two ask whether a descriptor is a terminal.
#[allow(clippy::unnecessary_cast, reason = "the type differs with musl")]
fn ioctl_requests() -> Vec<SeccompRule> {
    let requests = [FIONREAD, FIONBIO, FIOCLEX, FIONCLEX, TCGETS, TIOCGWINSZ];
    one_of(1, requests.map(|it| it as c_int))
}

fn prctl_options() -> Vec<SeccompRule> {
    #[rustfmt::skip]
    let mut rules = one_of(0, [
        PR_SET_NAME, PR_GET_NAME, PR_SET_VMA, PR_SET_NO_NEW_PRIVS, PR_GET_NO_NEW_PRIVS, PR_GET_DUMPABLE,
        PR_GET_SECCOMP, PR_CAPBSET_READ, PR_GET_PDEATHSIG, PR_GET_TIMERSLACK, PR_SET_TIMERSLACK,
    ]);
    rules.push(all([is(0, PR_SET_PDEATHSIG), is(1, SIGKILL)]));
    rules
}

/// `SO_LINGER` is left out, since it could keep the process that closes the socket last waiting. And a small
/// `SO_SNDBUF` is what bounds the descriptors that it can have on their way, which the OS counts for each user.
fn socket_options(more: &[c_int]) -> Vec<SeccompRule> {
    let usual = [SO_RCVTIMEO, SO_SNDTIMEO, SO_RCVBUF, SO_KEEPALIVE];
    let of_sockets = usual.iter().chain(more).map(|&it| (SOL_SOCKET, it));
    let options = of_sockets.chain([(IPPROTO_TCP, TCP_NODELAY)]);
    Vec::from_iter(options.map(|(level, name)| all([is(1, level), is(2, name)])))
}

/// The rules for a call whose flags are its argument `at`.
///
/// Landlock does not check a file that is opened neither to read nor to write. Before ABI 3 it lets one
/// that may only be read be emptied. And it does not look at a new file's mode.
fn opening(at: u8) -> Vec<SeccompRule> {
    let access = O_PATH | O_RDONLY | O_WRONLY | O_RDWR;
    let creates = O_CREAT | (O_TMPFILE & !O_DIRECTORY);
    let ways = [
        (access | O_TRUNC, O_RDONLY),
        (access, O_WRONLY),
        (access, O_RDWR),
    ];
    Vec::from_iter(ways.into_iter().flat_map(|(mask, flags)| {
        [
            all([bits(at, mask | creates, flags)]),
            all([bits(at, mask, flags), is_plain_mode(at + 1)]),
        ]
    }))
}

fn is_plain_mode(at: u8) -> SeccompCondition {
    bits(at, (S_ISUID | S_ISGID) as c_int, 0)
}

/// Neither shared memory nor the kernel's own huge pages count as a process's private memory.
fn mapping(policy: &Policy) -> Rules {
    let without = |flag| all([bits(3, MAP_HUGETLB | flag, 0)]);
    let is_plain = || all([bits(1, MFD_HUGETLB as c_int, 0)]);
    match (policy.needs.has_memory_limit, policy.needs.forks) {
        (false, _) => [any(SYS_mmap), (SYS_memfd_create, vec![is_plain()])].into(),
        (true, true) => [(SYS_mmap, vec![without(0)])].into(),
        (true, false) => [(SYS_mmap, vec![without(MAP_SHARED), without(MAP_ANONYMOUS)])].into(),
    }
}

fn own_pid() -> c_int {
    std::process::id().cast_signed()
}

fn any(call: i64) -> (i64, Vec<SeccompRule>) {
    (call, Vec::new())
}

/// It compares the low half of the argument `at`, which is all that the kernel takes of an `int`.
fn int(at: u8, comparison: SeccompCmpOp, value: c_int) -> SeccompCondition {
    SeccompCondition::new(at, Dword, comparison, value.cast_unsigned().into())
        .expect("a call has six arguments")
}

fn is(at: u8, value: c_int) -> SeccompCondition {
    int(at, Eq, value)
}

fn bits(at: u8, mask: c_int, value: c_int) -> SeccompCondition {
    int(at, MaskedEq(mask.cast_unsigned().into()), value)
}

fn all<const N: usize>(conditions: [SeccompCondition; N]) -> SeccompRule {
    SeccompRule::new(conditions.into()).expect("it has a condition")
}

fn one_of<const N: usize>(at: u8, values: [c_int; N]) -> Vec<SeccompRule> {
    values.map(|value| all([is(at, value)])).into()
}

fn compile(rules: Rules, if_listed: SeccompAction, otherwise: SeccompAction) -> Result<BpfProgram> {
    let architecture = std::env::consts::ARCH.try_into()?;
    Ok(SeccompFilter::new(rules, otherwise, if_listed, architecture)?.try_into()?)
}

/// Adds a filter to every thread.
fn apply(program: &BpfProgram) -> Result<()> {
    // Its message has its source's.
    seccompiler::apply_filter_all_threads(program).map_err(|error| {
        anyhow!("the sandbox needs a seccomp filter, and this system has refused one: {error}")
    })
}
