//! The system calls that a confined process may make with any arguments.
//!
//! A call is on a list only if it reaches nothing but the process itself and its descriptors, or if
//! Landlock checks its paths. So `fchmod`, `futimens` and `fsetxattr` are not: they change a file even
//! through a descriptor that is open only for reading.

use libc::*;

#[rustfmt::skip]
const MEMORY: &[i64] = &[
    SYS_brk, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_msync, SYS_mincore, SYS_mlock,
    SYS_munlock, SYS_membarrier,
];

#[rustfmt::skip]
const THREADS: &[i64] = &[
    SYS_futex, SYS_set_robust_list, SYS_set_tid_address, SYS_rseq, SYS_exit, SYS_exit_group,
    SYS_sched_yield, SYS_sched_getaffinity, SYS_sched_getparam, SYS_sched_getscheduler,
    SYS_sched_get_priority_min, SYS_sched_get_priority_max, SYS_getpriority, SYS_getcpu, SYS_waitid,
    SYS_wait4,
];

#[rustfmt::skip]
const SIGNALS: &[i64] = &[
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigsuspend, SYS_rt_sigtimedwait,
    SYS_rt_sigpending, SYS_sigaltstack, SYS_restart_syscall,
];

#[rustfmt::skip]
const CLOCKS: &[i64] = &[
    SYS_clock_gettime, SYS_clock_getres, SYS_clock_nanosleep, SYS_nanosleep, SYS_gettimeofday,
    SYS_times, SYS_getrusage, SYS_getitimer, SYS_setitimer, SYS_timer_create, SYS_timer_settime,
    SYS_timer_gettime, SYS_timer_getoverrun, SYS_timer_delete, SYS_timerfd_create,
    SYS_timerfd_settime, SYS_timerfd_gettime,
];

#[rustfmt::skip]
const FACTS: &[i64] = &[
    SYS_getpid, SYS_gettid, SYS_getppid, SYS_getuid, SYS_geteuid, SYS_getresuid, SYS_getgid,
    SYS_getegid, SYS_getresgid, SYS_getgroups, SYS_capget, SYS_uname, SYS_sysinfo, SYS_getrandom,
];

#[rustfmt::skip]
const DESCRIPTORS: &[i64] = &[
    SYS_read, SYS_readv, SYS_pread64, SYS_preadv, SYS_preadv2, SYS_write, SYS_writev, SYS_pwrite64,
    SYS_pwritev, SYS_pwritev2, SYS_lseek, SYS_close, SYS_close_range, SYS_dup, SYS_dup3, SYS_fstat,
    SYS_fstatfs, SYS_fsync, SYS_fdatasync, SYS_ftruncate, SYS_fallocate, SYS_flock, SYS_getdents64,
    SYS_copy_file_range, SYS_pipe2, SYS_eventfd2, SYS_ppoll, SYS_pselect6, SYS_epoll_create1,
    SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2,
];

/// They serve a socket that has been passed in.
#[rustfmt::skip]
const SOCKETS: &[i64] = &[
    SYS_recvfrom, SYS_recvmsg, SYS_accept, SYS_accept4, SYS_shutdown, SYS_getsockname, SYS_getpeername,
];

/// They tell whether a path exists. glibc's `fstat` is `newfstatat`, whose path no filter can see.
#[rustfmt::skip]
const NAMES: &[i64] = &[
    SYS_newfstatat, SYS_statx, SYS_faccessat, SYS_faccessat2, SYS_getcwd, SYS_chdir, SYS_fchdir,
    SYS_umask,
];

/// Newer architectures lack these, or the `libc` crate has no name for them there.
#[rustfmt::skip]
const OF_ARCHITECTURE: &[i64] = {
    #[cfg(target_arch = "x86_64")]
    {&[
        SYS_arch_prctl, SYS_pause, SYS_alarm, SYS_time, SYS_getrlimit, SYS_dup2, SYS_pipe, SYS_poll,
        SYS_select, SYS_epoll_create, SYS_epoll_wait, SYS_stat, SYS_lstat, SYS_access, SYS_sendfile,
        SYS_fadvise64,
    ]}
    // `sendfile`, `getrlimit` and `fadvise64`.
    #[cfg(target_arch = "aarch64")]
    {&[71, 163, 223]}
};

/// For a process that has been granted a path. Landlock checks all but `readlink` and `statfs`.
#[rustfmt::skip]
pub(super) const WITH_LANDLOCK: &[i64] = &[
    SYS_readlinkat, SYS_mkdirat, SYS_unlinkat, SYS_linkat, SYS_statfs,
    #[cfg(target_arch = "x86_64")] SYS_readlink,
    #[cfg(target_arch = "x86_64")] SYS_mkdir,
    #[cfg(target_arch = "x86_64")] SYS_rmdir,
    #[cfg(target_arch = "x86_64")] SYS_unlink,
    #[cfg(target_arch = "x86_64")] SYS_rename,
    #[cfg(target_arch = "x86_64")] SYS_renameat,
    #[cfg(target_arch = "x86_64")] SYS_link,
    // `renameat`.
    #[cfg(target_arch = "aarch64")] 38,
];

/// The calls that open a file, each with the place of its flags. The mode follows those.
pub(super) const OPENING: &[(i64, u8)] = &[
    (SYS_openat, 2),
    #[cfg(target_arch = "x86_64")]
    (SYS_open, 1),
];

/// With any arguments, these can empty any file unless Landlock covers that.
pub(super) fn can_truncate() -> impl Iterator<Item = i64> {
    (OPENING.iter().map(|it| it.0)).chain([SYS_openat2, SYS_truncate])
}

/// For a process that starts forks, ends them, and has them add a filter.
#[rustfmt::skip]
pub(super) const FORKING: &[i64] = &[
    SYS_pidfd_open, SYS_pidfd_send_signal, SYS_seccomp,
    #[cfg(target_env = "musl")] SYS_landlock_restrict_self,
    #[cfg(target_arch = "x86_64")] SYS_fork,
];

pub(super) fn always() -> impl Iterator<Item = i64> {
    #[rustfmt::skip]
    let lists = [MEMORY, THREADS, SIGNALS, CLOCKS, FACTS, DESCRIPTORS, SOCKETS, NAMES, OF_ARCHITECTURE];
    lists.into_iter().flatten().copied()
}

/// The calls that reach any file unless Landlock is there.
pub(super) fn need_landlock() -> impl Iterator<Item = i64> {
    #[rustfmt::skip]
    const OTHERS: &[i64] = &[
        SYS_renameat2, SYS_openat2, SYS_truncate, SYS_symlinkat, SYS_mknodat, SYS_execve, SYS_execveat,
        #[cfg(target_arch = "x86_64")] SYS_creat,
        #[cfg(target_arch = "x86_64")] SYS_symlink,
        #[cfg(target_arch = "x86_64")] SYS_mknod,
    ];
    let opening = OPENING.iter().map(|it| it.0);
    opening.chain(WITH_LANDLOCK.iter().chain(OTHERS).copied())
}
