//! The memory that the director, one host and its workers share.
//!
//! It is a file, so that a pool's workers can map it after their `exec`. Workers record what they
//! do here with single atomic writes, which hold good whenever the writer is killed.

use crate::os;
use crate::seats::SEATS;
use anyhow::{Context as _, ensure};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{env, io, mem, process, ptr};

/// Holds the number of the board's descriptor, in a host and its workers.
pub const VARIABLE: &str = "MULTI_CHAOS_BOARD";
/// The most items or messages in a round.
pub const CELLS: usize = 1 << 15;

#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    /// Sets it only if it is `from`, and says whether it was.
    pub fn change(&self, from: u64, to: u64) -> bool {
        self.0.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    /// Adds `amount`, and returns the sum.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, SeqCst) + amount
    }
}

#[repr(C)]
pub struct Board {
    /// The director's orders.
    pub seed: Word,
    pub scenario: Word,
    pub finish: Word,
    /// The process group of each seat.
    pub groups: [Word; SEATS],

    /// The host's wishes for this round: the mean gap between signals, and how many in 100 kill.
    pub gap_micros: Word,
    pub kill_percent: Word,
    /// The director counts each SIGKILL before it sends it, and again after.
    pub kills_begun: Word,
    pub kills_sent: Word,

    /// Whether the host's limits may be lowered, or are; see [`refusal`](crate::refusal).
    pub refusal: Word,

    /// Whether the worker in each seat may be signalled yet.
    pub exposed: [Word; SEATS],
    /// How many workers have taken a seat.
    pub workers: Word,
    pub totals: Totals,
    /// How many marks have ever been made. A slow round still adds to it, and a hung one does not.
    pub marks: Word,
    pub torn: Word,
    pub out_of_order: Word,
    cells: [Cell; CELLS],
}

/// What a scenario has come to so far.
#[repr(C)]
pub struct Totals {
    pub rounds: Word,
    pub kills: Word,
    pub stops: Word,
    pub refusals: Word,
    pub crashes: Word,
    pub cancelled: Word,
    pub children: Word,
    pub tasks: Word,
    pub messages: Word,
    pub violations: Word,
}

#[repr(C)]
struct Cell {
    times: AtomicU32,
    worker: AtomicU32,
    has_left_descendant: AtomicU32,
}

/// What the board says of one item or message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    pub times: u32,
    /// The number of the last worker that marked it.
    pub worker: u32,
}

/// A mapped board, and its file. Both stay for as long as the process does.
#[derive(Clone, Copy)]
pub struct Shared {
    pub board: &'static Board,
    pub fd: RawFd,
}

impl Board {
    pub fn mark(&self, cell: usize, worker: u32) {
        self.cells[cell].worker.store(worker, SeqCst);
        self.cells[cell].times.fetch_add(1, SeqCst);
        self.marks.add(1);
    }

    /// Notes that the task of `cell` returns, with a descendant running.
    pub fn leave_descendant(&self, cell: usize) {
        self.cells[cell].has_left_descendant.store(1, SeqCst);
    }

    /// Reads that, and clears it for the next round.
    pub fn take_descendant(&self, cell: usize) -> bool {
        self.cells[cell].has_left_descendant.swap(0, SeqCst) != 0
    }

    /// Reads the first `count` cells, and clears them for the next round.
    pub fn take_marks(&self, count: usize) -> Vec<Marks> {
        let take = |cell: &Cell| Marks {
            times: cell.times.swap(0, SeqCst),
            worker: cell.worker.swap(0, SeqCst),
        };
        self.cells[..count].iter().map(take).collect()
    }
}

impl Shared {
    /// A board of zeros, whose descriptor children inherit.
    pub fn create() -> io::Result<Self> {
        let name = format!("multi-chaos-{}-{:x}", process::id(), fastrand::u64(..));
        let path = env::temp_dir().join(name);
        let file = File::create_new(&path)?;
        fs::remove_file(path)?;
        file.set_len(size_of::<Board>() as u64)?;
        // SAFETY: the call takes no pointer, and the descriptor is ours.
        os(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFD, 0) })?;
        Self::map(file.into_raw_fd())
    }

    /// The board of this host or worker.
    pub fn inherited() -> anyhow::Result<Self> {
        static INHERITED: OnceLock<Shared> = OnceLock::new();
        if let Some(shared) = INHERITED.get() {
            return Ok(*shared);
        }
        let no_board = || format!("{VARIABLE} does not name a board; unset it");
        let fd = env::var(VARIABLE)?.parse().with_context(no_board)?;
        // SAFETY: zeros are a valid `stat`, and the call writes only to it.
        let size = unsafe {
            let mut stat: libc::stat = mem::zeroed();
            os(libc::fstat(fd, &mut stat)).with_context(no_board)?;
            stat.st_size
        };
        ensure!(size as usize == size_of::<Board>(), no_board());
        let shared = Self::map(fd)?;
        Ok(*INHERITED.get_or_init(|| shared))
    }

    fn map(fd: RawFd) -> io::Result<Self> {
        let (len, access) = (size_of::<Board>(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, libc::MAP_SHARED, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: it is aligned, as long as a board and never unmapped, and a board is all atomics.
        let board = unsafe { &*start.cast() };
        Ok(Self { board, fd })
    }
}
