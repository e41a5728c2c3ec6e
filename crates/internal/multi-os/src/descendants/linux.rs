//! Linux: limits and `/proc`.

use super::census::{Environment, Listed};
use super::mark::{Limits, Mark};
use super::{Birth, Status};
use crate::child::try_reap;
use crate::signal::with_signals_blocked;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::time::ClockId;
use nix::unistd::{Pid, SysconfVar, gettid, sysconf};
use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::DirEntryExt;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{ptr, thread};

/// No pid has more bits.
const PID_BITS: u32 = 22;

/// Whether this process may set the limit, once it has tried. gVisor refuses.
static MAY_SET: AtomicU8 = AtomicU8::new(UNTRIED);
const UNTRIED: u8 = 2;

/// Those of this process, unless it cannot set any.
pub(super) fn own_limits() -> nix::Result<Limits> {
    let limits = prlimit(0, None)?;
    // A worker has tried already, so this never undoes its change of mark.
    if MAY_SET.load(Relaxed) == UNTRIED {
        set_limits(0, limits);
    }
    (MAY_SET.load(Relaxed) != 0)
        .then_some(limits)
        .ok_or(Errno::EPERM)
}

pub(super) fn set_limits(pid: i32, limits: Limits) {
    let is_set = prlimit(pid, Some(limits)).is_ok();
    if pid == 0 {
        MAY_SET.store(is_set.into(), Relaxed);
    }
}

/// `nix` has limits only for the calling process.
fn prlimit(pid: i32, new: Option<Limits>) -> nix::Result<Limits> {
    if cfg!(multi_portable) {
        return Err(Errno::ENOSYS);
    }
    let (new, mut old) = (new.map(|it| [it.soft, it.hard]), [0_u64; 2]);
    let (call, new) = (
        libc::SYS_prlimit64,
        new.as_ref().map_or(ptr::null(), ptr::from_ref),
    );
    // SAFETY: the call reads two words, unless that pointer is null, and writes two.
    Errno::result(unsafe { libc::syscall(call, pid, libc::RLIMIT_LOCKS, new, &raw mut old) })?;
    let [soft, hard] = old;
    Ok(Limits { soft, hard })
}

/// The latest pids. Asking for all four million would take seconds.
pub(super) fn likely_pids() -> Range<i32> {
    /// More than many systems have at all.
    const COUNT: i32 = 1 << 16;
    let ask = || thread::Builder::new().spawn(gettid).ok()?.join().ok();
    let latest = with_signals_blocked(ask).unwrap_or_else(gettid).as_raw();
    // Others may be starting meanwhile.
    let end = COUNT.max(latest + COUNT / 64);
    (end - COUNT).max(1)..end
}

/// A start time counts in ticks of 10 ms. Within one, the pids give the order.
fn birth(ticks: u64, pid: u64) -> Birth {
    Birth(ticks << PID_BITS | pid)
}

pub(super) fn now() -> Option<Birth> {
    let load = read("/proc/loadavg").ok()?;
    let last_pid = words(&load).last()?.parse().ok()?;
    Some(birth(ticks()?, last_pid))
}

pub(super) fn a_moment_ago() -> Birth {
    birth(ticks().unwrap_or(0).saturating_sub(1), 0)
}

fn ticks() -> Option<u64> {
    let time = Duration::from(ClockId::CLOCK_BOOTTIME.now().ok()?);
    let rate = sysconf(SysconfVar::CLK_TCK).ok()?? as u128;
    Some((time.as_nanos() * rate / 1_000_000_000) as u64)
}

pub(super) fn is_after(Birth(birth): Birth, Birth(other): Birth) -> bool {
    /// More processes than can start in a tick. A longer step is one back, before the pids wrapped.
    const MOST: u64 = 4096;
    birth > other && (birth >> PID_BITS > other >> PID_BITS || birth - other < MOST)
}

/// Whether orphans become this process's children, as they do those of a container's first.
pub fn adopts_orphans() -> bool {
    std::process::id() == 1 || nix::sys::prctl::get_child_subreaper() == Ok(true)
}

/// Reaps the zombies that this process has adopted from the tasks of `workers`, which are pids
/// with their marks.
pub fn reap_orphans(workers: &[(i32, Mark)]) {
    let _streams = crate::ClosedStreams::hold();
    let is_worker = |pid| workers.iter().any(|it| it.0 == pid);
    let table = Table::open();
    let children = table.children(std::process::id().cast_signed());
    for pid in children.into_iter().filter(|&pid| !is_worker(pid)) {
        if table
            .limits(pid)
            .is_ok_and(|limits| workers.iter().any(|it| it.1.covers(limits)))
        {
            try_reap(pid, None);
        }
    }
}

/// `fs::read` would first ask for a size, which these files lack.
fn read(path: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4096);
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn words(text: &[u8]) -> impl Iterator<Item = &str> {
    let words = text.split(u8::is_ascii_whitespace).flat_map(str::from_utf8);
    words.filter(|word| !word.is_empty())
}

fn line_after<'a>(text: &'a [u8], start: &str) -> Option<&'a [u8]> {
    let mut lines = text.split(|&byte| byte == b'\n');
    lines.find_map(|line| line.strip_prefix(start.as_bytes()))
}

fn numbered_entries(folder: &str) -> io::Result<Vec<Listed>> {
    let listed = |it: fs::DirEntry| Some((it.file_name().to_str()?.parse().ok()?, Some(it.ino())));
    Ok(Vec::from_iter(
        fs::read_dir(folder)?.flatten().filter_map(listed),
    ))
}

/// The pids that a process has, from the namespace of `/proc` down to its own.
fn pids_of(process: impl std::fmt::Display) -> io::Result<Vec<i32>> {
    let status = read(&format!("/proc/{process}/status"))?;
    let pids = line_after(&status, "NSpid:").or_else(|| line_after(&status, "Pid:"));
    Ok(Vec::from_iter(
        words(pids.unwrap_or_default()).flat_map(str::parse),
    ))
}

/// Tries again for a moment if no descriptor is free, since the way without one takes longer.
fn patiently<T>(mut open: impl FnMut() -> io::Result<T>) -> Option<T> {
    for _ in 0..10 {
        match open() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                thread::sleep(Duration::from_millis(1));
            }
            result => return result.ok(),
        }
    }
    None
}

/// `/proc`, which may be missing, or that of a namespace around this process's.
pub(super) struct Table {
    /// How many namespaces lie between.
    depth: Option<usize>,
}

impl Table {
    pub fn open() -> Self {
        let pids = patiently(|| pids_of("self")).unwrap_or_default();
        let is_own = pids.last() == Some(&std::process::id().cast_signed());
        let depth = is_own.then(|| pids.len() - 1);
        Self { depth }
    }

    /// All processes, and perhaps other numbers.
    pub fn list(&self) -> Option<Vec<Listed>> {
        let (depth, listed) = (self.depth?, patiently(|| numbered_entries("/proc"))?);
        let translate = |(pid, inode)| Some((*pids_of(pid).ok()?.get(depth)?, inode));
        Some(match depth {
            0 => listed,
            _ => Vec::from_iter(listed.into_iter().filter_map(translate)),
        })
    }

    fn read(&self, pid: i32, file: &str) -> io::Result<Vec<u8>> {
        match self.depth {
            Some(0) => read(&format!("/proc/{pid}/{file}")),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    pub fn limits(&self, pid: i32) -> nix::Result<Limits> {
        match prlimit(pid, None) {
            // One that has changed its user, as a server's workers do, can still be ours to signal.
            Err(Errno::EPERM) if kill(Pid::from_raw(pid), None).is_ok() => {
                self.read_limits(pid).ok_or(Errno::EPERM)
            }
            limits => limits,
        }
    }

    fn read_limits(&self, pid: i32) -> Option<Limits> {
        let text = self.read(pid, "limits").ok()?;
        let line = line_after(&text, "Max file locks")?;
        let mut numbers = words(line).map(|word| word.parse().unwrap_or(u64::MAX));
        let (soft, hard) = (numbers.next()?, numbers.next()?);
        Some(Limits { soft, hard })
    }

    /// Some fields of `stat`, by their numbers in proc(5). The state is given as its letter's code.
    fn stat<const N: usize>(&self, pid: i32, numbers: [usize; N]) -> Option<[u64; N]> {
        let text = self.read(pid, "stat").ok()?;
        // The second is the program's name, which may have any bytes.
        let fields = Vec::from_iter(words(text.rsplit(|&byte| byte == b')').next()?));
        let field = |number: usize| match number {
            3 => fields.first()?.bytes().next().map(u64::from),
            _ => fields.get(number - 3)?.parse().ok(),
        };
        let values: Option<Vec<_>> = numbers.into_iter().map(field).collect();
        values?.try_into().ok()
    }

    pub fn status(&self, pid: i32) -> Option<Status> {
        let [state, parent, flags, threads, start] = self.stat(pid, [3, 4, 9, 20, 22])?;
        Some(Status {
            parent: parent as i32,
            birth: birth(start, pid as u64),
            // A process whose first thread has exited shows as a zombie too.
            is_zombie: b"ZX".contains(&(state as u8)) && threads <= 1,
            is_bare_fork: flags as i32 & (libc::PF_FORKNOEXEC | libc::PF_KTHREAD)
                == libc::PF_FORKNOEXEC,
        })
    }

    pub fn children(&self, pid: i32) -> Vec<i32> {
        let threads = numbered_entries(&format!("/proc/{pid}/task")).unwrap_or_default();
        let lists = threads
            .into_iter()
            .flat_map(|(thread, _)| self.read(pid, &format!("task/{thread}/children")));
        let parse = |list: Vec<u8>| Vec::from_iter(words(&list).flat_map(str::parse::<i32>));
        Vec::from_iter(lists.flat_map(parse))
    }

    pub fn environment(&self, pid: i32) -> Environment {
        let read = || match self.read(pid, "environ") {
            // A thread of the kernel's has no memory to read.
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Some(Vec::new()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Some(vec![0]),
            read => read.ok(),
        };
        let bytes = match read() {
            Some(bytes) if bytes.is_empty() => match self.stat(pid, [9, 23, 26]) {
                Some([flags, ..]) if flags & libc::PF_KTHREAD as u64 != 0 => Some(bytes),
                None | Some([_, 0, _]) => None,
                // It has memory, and no code yet.
                Some([.., 0]) => return Environment::Changing,
                Some(_) => read(),
            },
            bytes => bytes,
        };
        bytes.map_or(Environment::Gone, Environment::Read)
    }
}

/// False for the id of any thread but a process's first. `kill` accepts such an id too, and
/// signals the thread's process.
pub(super) fn is_process(pid: i32) -> bool {
    // SAFETY: the call takes no pointer, and sends nothing.
    unsafe { libc::syscall(libc::SYS_tgkill, pid, pid, 0) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_birth_before_the_pids_wrapped_is_not_taken_for_a_later_one() {
        let births = [(6, 900), (7, 32_767), (7, 300), (7, 301), (8, 5)];
        let later = births.map(|(ticks, pid)| is_after(birth(ticks, pid), birth(7, 300)));
        assert_eq!(later, [false, false, false, true, true]);
    }
}
