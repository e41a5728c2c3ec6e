//! How the director signals workers without naming their pids.
//!
//! The library reaps its workers when it likes, so a pid may be someone else's by the time a signal
//! is sent. A *seat* is a process group instead. Its leader, the *anchor*, is a child of the
//! director that exits at once and is not reaped until the run is over, so the id cannot be reused.
//! A worker joins the group, and signals go to the group.
//!
//! A worker first locks the seat's byte of the board's file. That keeps a seat to one worker, and
//! shows the director which seats hold a living one.

use crate::board::{Board, Shared};
use crate::os;
use anyhow::{Context as _, bail};
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::{env, io, mem};

/// More than any scenario has workers at once.
pub const SEATS: usize = 12;
/// Set in an anchor.
pub const ANCHOR_VARIABLE: &str = "MULTI_CHAOS_ANCHOR";

/// One worker in so many is signalled from its start, and the others from their first task. If all
/// were, most would die before that, and a round could take many minutes.
const EARLY: u32 = 5;

static WORKER: AtomicU32 = AtomicU32::new(0);
/// A bit for this process's seat, and for that of the worker whose fork it is.
static TAKEN: AtomicU32 = AtomicU32::new(0);

/// The director's side. Dropping it kills whoever is still seated.
pub struct Seats {
    anchors: Vec<Child>,
    fd: RawFd,
}

impl Seats {
    pub fn new(shared: Shared) -> io::Result<Self> {
        // SAFETY: this installs no handler. An ignored SIGCHLD, which can be inherited, would have
        // the kernel reap the anchors.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
        let mut seats = Self {
            anchors: Vec::new(),
            fd: shared.fd,
        };
        let mut command = Command::new(env::current_exe()?);
        command.env(ANCHOR_VARIABLE, "1").process_group(0);
        for group in &shared.board.groups {
            let anchor = command.spawn()?;
            group.set(anchor.id().into());
            seats.anchors.push(anchor);
        }
        Ok(seats)
    }

    /// The pid of the living worker in `seat`. It is only good for telling workers apart.
    pub fn holder(&self, seat: usize) -> Option<libc::pid_t> {
        holder(self.fd, seat)
    }

    /// Sends `signal` to the worker in `seat`, if there is one.
    pub fn signal(&self, seat: usize, signal: libc::c_int) {
        // SAFETY: the call takes no pointer. The anchor is not reaped, so the group is still ours.
        unsafe { libc::killpg(self.anchors[seat].id().cast_signed(), signal) };
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        (0..self.anchors.len()).for_each(|seat| self.signal(seat, libc::SIGKILL));
        for anchor in &mut self.anchors {
            let _ = anchor.wait();
        }
    }
}

/// Puts this worker in a free seat, for the rest of its life.
pub fn take() -> anyhow::Result<()> {
    let Shared { board, fd } = Shared::inherited()?;
    WORKER.store(board.workers.add(1) as u32, Relaxed);
    let Some(seat) = (0..SEATS).find(|&seat| hold(fd, seat).is_ok()) else {
        bail!("more than {SEATS} workers are alive at once");
    };
    // A fork may get its worker's stop just as it changes group, and miss the SIGCONT. Only a
    // signal for its new seat gets it going again.
    let is_fork = TAKEN.fetch_or(1 << seat, Relaxed) != 0;
    board.exposed[seat].set((is_fork || worker().is_multiple_of(EARLY)).into());
    // SAFETY: the call takes no pointer.
    os(unsafe { libc::setpgid(0, board.groups[seat].get() as libc::pid_t) })
        .context("cannot join the seat's process group")?;
    Ok(())
}

/// Lets this worker be signalled from now on.
pub fn expose(board: &Board) {
    let taken = TAKEN.load(Relaxed);
    let seats = (0..SEATS).filter(|seat| taken >> seat & 1 == 1);
    seats.for_each(|seat| board.exposed[seat].set(1));
}

/// A number that no other worker of this host has had. It is 0 in the host itself.
pub fn worker() -> u32 {
    WORKER.load(Relaxed)
}

/// The other process that has locked this `byte` of the board's file.
pub fn holder(fd: RawFd, byte: usize) -> Option<libc::pid_t> {
    let lock = lock(fd, libc::F_GETLK, byte).ok()?;
    (lock.l_type != libc::F_UNLCK as Kind).then_some(lock.l_pid)
}

/// Locks it, for the rest of this process's life.
pub fn hold(fd: RawFd, byte: usize) -> io::Result<()> {
    lock(fd, libc::F_SETLK, byte).map(drop)
}

/// The type of `flock::l_type`, which is not that of its constants on every system.
type Kind = libc::c_short;

/// Asks for or about a write lock on `byte`.
fn lock(fd: RawFd, command: libc::c_int, byte: usize) -> io::Result<libc::flock> {
    // SAFETY: zeros are a valid `flock`.
    let mut lock: libc::flock = unsafe { mem::zeroed() };
    (lock.l_type, lock.l_whence) = (libc::F_WRLCK as Kind, libc::SEEK_SET as Kind);
    (lock.l_start, lock.l_len) = (byte as libc::off_t, 1);
    // SAFETY: both commands take a pointer to one `flock`.
    os(unsafe { libc::fcntl(fd, command, &mut lock) })?;
    Ok(lock)
}
