//! macOS: `libproc` and `sysctl`. No limit can carry a mark, and a process is known by its pid.

use super::census::{Environment, Listed};
use super::mark::{Limits, Mark};
use super::{Birth, Status};
use std::ffi::c_void;
use std::ops::Range;
use std::time::UNIX_EPOCH;
use std::{mem, ptr};

pub(super) fn own_limits() -> nix::Result<Limits> {
    Err(nix::Error::ENOSYS)
}

pub(super) fn set_limits(_pid: i32, Limits { .. }: Limits) {}

pub(super) fn likely_pids() -> Range<i32> {
    0..0
}

/// Births are in microseconds of the wall clock.
pub(super) fn now() -> Option<Birth> {
    Some(Birth(UNIX_EPOCH.elapsed().ok()?.as_micros() as u64))
}

pub(super) fn a_moment_ago() -> Birth {
    Birth(now().map_or(0, |it| it.0.saturating_sub(1_000_000)))
}

pub(super) fn is_after(birth: Birth, other: Birth) -> bool {
    birth.0 > other.0
}

/// Only `launchd` does.
pub fn adopts_orphans() -> bool {
    false
}

/// There are none.
pub fn reap_orphans(_workers: &[(i32, Mark)]) {}

/// What `fill` writes to a buffer of the given bytes. It returns how many pids that is.
fn list(fill: impl Fn(*mut c_void, i32) -> i32) -> Option<Vec<i32>> {
    let mut pids = vec![0; 1024];
    loop {
        let count = fill(pids.as_mut_ptr().cast(), size_of_val(&*pids) as i32);
        let count = usize::try_from(count).ok()?;
        if count < pids.len() {
            pids.truncate(count);
            pids.retain(|&pid| pid > 0);
            return Some(pids);
        }
        pids.resize(4 * count, 0);
    }
}

pub(super) struct Table;

impl Table {
    pub fn open() -> Self {
        Self
    }

    pub fn list(&self) -> Option<Vec<Listed>> {
        // SAFETY: the call writes at most that many bytes.
        let pids = list(|buffer, bytes| unsafe { libc::proc_listallpids(buffer, bytes) })?;
        Some(Vec::from_iter(pids.into_iter().map(|pid| (pid, None))))
    }

    pub fn limits(&self, _pid: i32) -> nix::Result<Limits> {
        own_limits()
    }

    pub fn children(&self, pid: i32) -> Vec<i32> {
        // SAFETY: the call writes at most that many bytes.
        list(|buffer, bytes| unsafe { libc::proc_listchildpids(pid, buffer, bytes) })
            .unwrap_or_default()
    }

    pub fn status(&self, pid: i32) -> Option<Status> {
        let size = size_of::<libc::proc_bsdinfo>() as i32;
        // SAFETY: all zeros is a valid `proc_bsdinfo`, and the call writes one.
        let info = unsafe {
            let mut info: libc::proc_bsdinfo = mem::zeroed();
            let buffer = (&raw mut info).cast();
            (libc::proc_pidinfo(pid, libc::PROC_PIDTBSDINFO, 0, buffer, size) == size)
                .then_some(info)?
        };
        Some(Status {
            parent: info.pbi_ppid.cast_signed(),
            birth: Birth(info.pbi_start_tvsec * 1_000_000 + info.pbi_start_tvusec),
            is_zombie: info.pbi_status == libc::SZOMB,
            // Nothing is remembered from one list to the next.
            is_bare_fork: false,
        })
    }

    pub fn environment(&self, pid: i32) -> Environment {
        let block = arguments_and_environment(pid);
        let environment = block.as_deref().and_then(after_arguments);
        environment.map_or(Environment::Gone, |it| Environment::Read(it.to_vec()))
    }
}

fn arguments_and_environment(pid: i32) -> Option<Vec<u8>> {
    let (mut name, mut len) = ([libc::CTL_KERN, libc::KERN_PROCARGS2, pid], 0);
    // SAFETY: the name has three numbers, and the buffer is null or has `len` bytes.
    let mut ask = |buffer: *mut u8, len: &mut usize| unsafe {
        libc::sysctl(name.as_mut_ptr(), 3, buffer.cast(), len, ptr::null_mut(), 0) == 0
    };
    ask(ptr::null_mut(), &mut len).then_some(())?;
    let mut block = vec![0; len];
    ask(block.as_mut_ptr(), &mut len).then_some(())?;
    block.truncate(len);
    Some(block)
}

/// The block has the number of arguments, the program's path, padding, and then the arguments.
fn after_arguments(block: &[u8]) -> Option<&[u8]> {
    let (count, rest) = block.split_first_chunk()?;
    let rest = &rest[rest.iter().position(|&byte| byte == 0)?..];
    let rest = &rest[rest.iter().position(|&byte| byte != 0)?..];
    let count = u32::from_ne_bytes(*count) as usize;
    rest.splitn(count + 1, |&byte| byte == 0).nth(count)
}

/// Threads have no pids here.
pub(super) fn is_process(_pid: i32) -> bool {
    true
}
