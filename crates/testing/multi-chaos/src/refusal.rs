//! Moments in which the OS refuses a host new processes and threads, or descriptors.
//!
//! The director lowers the host's limits from outside, which only Linux allows. The host needs
//! threads and files for its own checks, so it says when that may happen.

use crate::board::Board;
use fastrand::Rng;
use std::os::unix::fs::PermissionsExt;
use std::process::Child;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

/// The values of [`Board::refusal`].
const UNINVITED: u64 = 0;
const INVITED: u64 = 1;
const REFUSING: u64 = 2;

/// The host's side. Dropping it blocks until a refusal in progress is over.
pub struct Invitation(&'static Board);

impl Invitation {
    pub fn new(board: &'static Board) -> Self {
        board.refusal.set(INVITED);
        Self(board)
    }
}

impl Drop for Invitation {
    fn drop(&mut self) {
        while !self.0.refusal.change(INVITED, UNINVITED) {
            thread::sleep(Duration::from_micros(200));
        }
    }
}

/// Root has no limit on processes. It stays root only if nobody else could run this program.
pub fn drop_root() {
    const NOBODY: u32 = 65534;
    let file = env::current_exe().and_then(fs::metadata);
    let is_public = file.is_ok_and(|it| it.permissions().mode() & 0o005 == 0o005);
    // SAFETY: the calls take no pointer.
    unsafe {
        if cfg!(target_os = "linux") && is_public && libc::geteuid() == 0 {
            libc::setgid(NOBODY);
            libc::setuid(NOBODY);
        }
    }
}

#[derive(Clone, Copy)]
enum Limit {
    Processes,
    Descriptors,
}

/// The director's side.
pub struct Refuser<'a> {
    board: &'a Board,
    rng: Rng,
    /// When the next refusal begins, or this one ends.
    due: Instant,
    /// The limit that is lowered, and what it was.
    lowered: Option<(Limit, u64)>,
}

impl<'a> Refuser<'a> {
    pub fn new(board: &'a Board) -> Self {
        Self {
            board,
            rng: Rng::with_seed(!board.seed.get()),
            due: Instant::now(),
            lowered: None,
        }
    }

    /// Begins or ends a refusal, if one is due. `host` must not have been reaped.
    pub fn step(&mut self, host: &Child) {
        let (now, board) = (Instant::now(), self.board);
        if now < self.due {
            return;
        }
        if let Some((limit, value)) = self.lowered.take() {
            replace(host, limit, value);
            board.refusal.set(INVITED);
            self.due = now + Duration::from_micros(self.rng.u64(..20_000));
        } else if cfg!(target_os = "linux") && board.refusal.change(INVITED, REFUSING) {
            // With a few descriptors left, a worker's start fails half way.
            let (limit, value) = match self.rng.bool() {
                true => (Limit::Processes, 0),
                false => (Limit::Descriptors, self.rng.u64(..32)),
            };
            board.totals.refusals.add(1);
            match replace(host, limit, value) {
                Some(before) => self.lowered = Some((limit, before)),
                None => board.refusal.set(INVITED),
            }
            self.due = now + Duration::from_micros(self.rng.u64(..3000));
        }
    }
}

/// Sets a soft limit, and returns what it was, unless the host has ended.
#[cfg(target_os = "linux")]
fn replace(host: &Child, limit: Limit, value: u64) -> Option<u64> {
    use crate::os;
    use std::{mem, ptr};
    let resource = match limit {
        Limit::Processes => libc::RLIMIT_NPROC,
        Limit::Descriptors => libc::RLIMIT_NOFILE,
    };
    let pid = host.id().cast_signed();
    // SAFETY: zeros are a valid `rlimit`, which the calls write and read. The other may be null.
    unsafe {
        let mut limit: libc::rlimit = mem::zeroed();
        os(libc::prlimit(pid, resource, ptr::null(), &mut limit)).ok()?;
        let before = mem::replace(&mut limit.rlim_cur, value);
        os(libc::prlimit(pid, resource, &limit, ptr::null_mut())).ok()?;
        Some(before)
    }
}

#[cfg(not(target_os = "linux"))]
fn replace(_: &Child, _: Limit, _: u64) -> Option<u64> {
    None
}
