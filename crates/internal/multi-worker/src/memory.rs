//! A worker's side of `memory_limit`.
//!
//! Two things enforce it. The kernel refuses what would be allocated past `RLIMIT_DATA`. But an
//! allocator may draw on what it has reserved before, and some systems ignore that limit, so the
//! parent also kills a worker whose resident memory is above a ceiling. Both move aside for what
//! the library itself needs.

use multi_os::Memory;
use multi_runtime::{Lock, PerProcess};
use nix::errno::Errno;
use nix::sys::mman::{MmapAdvise, madvise};
use nix::sys::resource::{Resource::RLIMIT_DATA, getrlimit, setrlimit};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Far above any memory, and far from overflowing.
const BOUNDLESS: u64 = 1 << 50;

/// What `RLIMIT_DATA` would be but for its hard limit, or zero. A fork inherits both.
static DATA_LIMIT: AtomicU64 = AtomicU64::new(0);
/// The word in which the parent looks for the ceiling. Its lock is for all changes.
static CEILING: PerProcess<Lock<Option<&'static AtomicU64>>> = PerProcess::new();

/// What a confined fork takes its allocated memory to be, or zero. It cannot open the file that tells.
static ESTIMATE: AtomicU64 = AtomicU64::new(0);

/// The system's count of resident memory at the last close count, and what that has found.
static LAST_COUNT: PerProcess<Lock<Option<(u64, u64)>>> = PerProcess::new();

/// The memory of this process.
pub(crate) fn measure() -> io::Result<Memory> {
    multi_os::own_memory()
        .map(only_private)
        .or_else(|error| match ESTIMATE.load(Relaxed) {
            0 => Err(error),
            allocated => Ok(Memory {
                allocated,
                ..Memory::default()
            }),
        })
}

/// Has [`measure`] correct the system's count where that may be too high. A confined worker cannot.
pub(crate) fn count_closely() {
    *LAST_COUNT.get().lock() = Some((0, 0));
}

fn only_private(now: Memory) -> Memory {
    /// The close count is slow, so it is repeated only after so much change.
    const STEP: u64 = 1 << 20;
    /// It allocates.
    const ROOM: usize = 16 << 20;
    let mut last = now.may_be_less.then(|| LAST_COUNT.get().lock());
    let Some(Some((quick, private))) = last.as_deref_mut() else {
        return now;
    };
    if now.resident.abs_diff(*quick) > STEP {
        let _room = Room::new(ROOM);
        let count = multi_os::private_memory_of(std::process::id().cast_signed());
        (*quick, *private) = (now.resident, count.unwrap_or(now.resident));
    }
    Memory {
        resident: (*private + now.resident).saturating_sub(*quick),
        ..now
    }
}

/// Has the forks that follow take their memory to be what this process has now.
pub(crate) fn estimate_for_forks() {
    let allocated = multi_os::own_memory().map_or(0, |it| it.allocated);
    ESTIMATE.store(allocated, Relaxed);
}

/// Tells a confined fork of `bytes` that have been allocated since its worker has measured.
pub fn add_to_estimate(bytes: usize) {
    if ESTIMATE.load(Relaxed) != 0 {
        ESTIMATE.fetch_add(bytes as u64, Relaxed);
    }
}

/// Lets this process grow by `bytes` from now.
pub(crate) fn limit(bytes: usize, ceiling: &'static AtomicU64) -> io::Result<()> {
    let (now, bytes) = (measure()?, BOUNDLESS.min(bytes as u64));
    let mut word = CEILING.get().lock();
    // Unlike the limit on address space, this leaves out what is only reserved or is shared.
    DATA_LIMIT.store(now.allocated + bytes, Relaxed);
    set_data_limit()?;
    if multi_os::shows_own_pids() {
        word.insert(ceiling).store(now.resident + bytes, Relaxed);
    } else if getrlimit(RLIMIT_DATA)?.0 > now.allocated + bytes {
        let message =
            "this system ignores the limit, and /proc is another pid namespace's; mount its own";
        return Err(io::Error::new(io::ErrorKind::Unsupported, message));
    }
    Ok(())
}

/// Lets this process grow by its `limit` from what it has `now`. No [`Room`] may be left.
pub(crate) fn renew(limit: Option<usize>, now: Memory) -> io::Result<Memory> {
    let ceiling = CEILING.get().lock();
    if let Some(bytes) = limit.map(|bytes| BOUNDLESS.min(bytes as u64)) {
        ceiling.inspect(|word| word.store(now.resident + bytes, Relaxed));
        if DATA_LIMIT.swap(now.allocated + bytes, Relaxed) != now.allocated + bytes {
            set_data_limit()?;
        }
    }
    Ok(now)
}

/// Lets a worker that is about to die use what it needs. It takes no lock.
pub(crate) fn lift_limit() {
    if is_limited() {
        DATA_LIMIT.store(BOUNDLESS, Relaxed);
        let _ = set_data_limit();
    }
}

#[inline]
fn is_limited() -> bool {
    DATA_LIMIT.load(Relaxed) != 0
}

/// Ends a worker that is above its ceiling.
pub(crate) fn abort_if_over(now: Memory) {
    let ceiling = CEILING.get().lock().map(|word| word.load(Relaxed));
    if ceiling.is_some_and(|most| now.resident > most) {
        // The handler tells the parent of this.
        Errno::ENOMEM.set();
        std::process::abort();
    }
}

fn set_data_limit() -> io::Result<()> {
    if cfg!(target_os = "linux") {
        let (_, hard) = getrlimit(RLIMIT_DATA)?;
        setrlimit(RLIMIT_DATA, hard.min(DATA_LIMIT.load(Relaxed)), hard)?;
    }
    Ok(())
}

fn shift(allocated: i64, resident: i64) {
    let ceiling = CEILING.get().lock();
    ceiling.inspect(|word| _ = word.fetch_add(resident.cast_unsigned(), Relaxed));
    DATA_LIMIT.fetch_add(allocated.cast_unsigned(), Relaxed);
    // It could be set before.
    let _ = set_data_limit();
}

/// Room for a buffer of the library's, on top of the limit, until it is dropped.
#[derive(Debug, Default)]
pub struct Room(i64);

impl Room {
    #[inline]
    pub fn new(bytes: usize) -> Self {
        if !is_limited() {
            return Self(0);
        }
        let bytes = BOUNDLESS.min(bytes as u64).cast_signed();
        shift(bytes, bytes);
        Self(bytes)
    }
}

impl Drop for Room {
    #[inline]
    fn drop(&mut self) {
        if self.0 != 0 {
            shift(-self.0, -self.0);
        }
    }
}

/// Frees a buffer of the library's. The allocator may keep it, so its pages go back first.
pub(crate) fn release(mut buffer: Vec<u8>) {
    /// A multiple of every system's page size.
    const PAGE: usize = 64 << 10;
    let before = buffer.as_ptr().align_offset(PAGE);
    if let Some(pages) = buffer.get_mut(before..).filter(|_| is_limited()) {
        let len = pages.len() / PAGE * PAGE;
        // SAFETY: the pages lie inside the buffer, and at most turn to zeros.
        let _ = unsafe { madvise(NonNull::from(pages).cast(), len, MmapAdvise::MADV_DONTNEED) };
    }
}

/// Runs `work`, and counts against the limit neither what it uses nor what it keeps. It is for
/// printing a backtrace: std takes tens of megabytes for that, and deadlocks without them.
pub(crate) fn exempt<R>(work: impl FnOnce() -> R) -> R {
    /// More than the debug information of a large program takes.
    const AMPLE: usize = 4 << 30;
    let _room = Room::new(AMPLE);
    let measure = || is_limited().then(multi_os::own_memory)?.ok();
    let (before, result) = (measure(), work());
    if let Some((before, after)) = before.zip(measure()) {
        let kept = |of: fn(Memory) -> u64| of(after).saturating_sub(of(before)).cast_signed();
        shift(kept(|it| it.allocated), kept(|it| it.resident));
    }
    result
}
