//! The memory and the CPU time that a process has used.

pub use os::{cpu_time_of, memory_of, own_memory, private_memory_of, shows_own_pids};

/// The memory of a process, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// What it has allocated, touched or not.
    pub allocated: u64,
    /// What it has touched, apart from shared memory and mapped files.
    pub resident: u64,
    /// Whether this system counts some of those in `resident` all the same. [`private_memory_of`]
    /// then has the true figure.
    pub may_be_less: bool,
}

#[cfg(target_os = "linux")]
mod os {
    use super::Memory;
    use crate::FileId;
    use crate::file::above_stdio;
    use multi_runtime::{Lock, PerProcess};
    use nix::time::ClockId;
    use nix::unistd::{Pid, SysconfVar, getpid, sysconf};
    use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, RawFd};
    use std::time::Duration;
    use std::{fs, io};

    /// Whether [`memory_of`] finds the right process. /proc may be that of another pid namespace.
    pub fn shows_own_pids() -> bool {
        fs::read_link("/proc/self").is_ok_and(|it| it.as_os_str() == &*getpid().to_string())
    }

    /// The file stays open, since the process may give up the right to open it.
    pub fn own_memory() -> io::Result<Memory> {
        static STATM: PerProcess<Lock<Option<(RawFd, FileId)>>> = PerProcess::new();
        // SAFETY: a task may have closed it, and then the number fails or shows another file's id.
        let borrow = |fd| unsafe { BorrowedFd::borrow_raw(fd) };
        let mut statm = STATM.get().lock();
        let fd = match statm.filter(|&(fd, id)| FileId::of(borrow(fd)).is_ok_and(|it| it == id)) {
            Some((fd, _)) => fd,
            None => {
                let fd = above_stdio(fs::File::open("/proc/self/statm")?.into())?;
                let id = FileId::of(&fd)?;
                statm.insert((fd.into_raw_fd(), id)).0
            }
        };
        read_statm(borrow(fd))
    }

    /// The memory of the process `pid`.
    pub fn memory_of(pid: i32) -> io::Result<Memory> {
        read_statm(fs::File::open(format!("/proc/{pid}/statm"))?.as_fd())
    }

    /// Asking for this costs a tenth of what [`memory_of`] does.
    pub fn cpu_time_of(pid: i32) -> Option<Duration> {
        let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(pid));
        clock.and_then(ClockId::now).ok().map(Into::into)
    }

    fn read_statm(file: BorrowedFd<'_>) -> io::Result<Memory> {
        let mut buffer = [0; 200];
        let len = nix::sys::uio::pread(file, &mut buffer, 0)?;
        // With no allocation, which a worker at its limit could be refused.
        let statm = str::from_utf8(&buffer[..len]).unwrap_or_default();
        let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as u64;
        let mut pages = statm.split_whitespace().flat_map(str::parse::<u64>);
        match [(); 6].map(|()| pages.next().map(|pages| pages * page)) {
            [_, Some(resident), Some(shared), _, _, Some(allocated)] => Ok(Memory {
                allocated,
                resident: resident.saturating_sub(shared),
                // A process always has its executable mapped, but gVisor counts nothing as shared.
                may_be_less: shared == 0 || cfg!(multi_portable),
            }),
            _ => Err(io::Error::other(
                "the kernel does not report the use of memory",
            )),
        }
    }

    /// What the process has touched of its own, by a slow walk through its mappings.
    pub fn private_memory_of(pid: i32) -> Option<u64> {
        let mappings = fs::read(format!("/proc/{pid}/smaps")).ok()?;
        let kibibytes = |line: &[u8]| {
            let value = str::from_utf8(line.strip_prefix(b"Anonymous:")?).ok()?;
            value.split_whitespace().next()?.parse::<u64>().ok()
        };
        let lines = mappings.split(|&byte| byte == b'\n');
        Some(lines.filter_map(kibibytes).reduce(u64::saturating_add)? << 10)
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::Memory;
    use nix::errno::Errno;
    use nix::unistd::{SysconfVar, sysconf};
    use std::{io, iter};

    const PROC_PIDREGIONINFO: i32 = 7;

    /// A `proc_regioninfo`, which `libc` lacks.
    #[derive(Default)]
    #[repr(C)]
    struct Region {
        protection: i32,
        _max_protection: i32,
        inheritance: i32,
        _flags_to_pages_now_private: [u32; 8],
        pages_swapped_out: u32,
        _pages_dirtied_to_share_mode: [u32; 4],
        private_pages_resident: u32,
        _shared_pages_to_depth: [u32; 3],
        address: u64,
        size: u64,
    }

    const _: () = assert!(size_of::<Region>() == 96);

    /// Whether [`memory_of`] finds the right process.
    pub fn shows_own_pids() -> bool {
        true
    }

    /// The memory of this process.
    pub fn own_memory() -> io::Result<Memory> {
        memory_of(std::process::id().cast_signed())
    }

    /// Asking would cost as much as [`memory_of`] does.
    pub fn cpu_time_of(_pid: i32) -> Option<std::time::Duration> {
        None
    }

    /// macOS counts only what has been touched.
    pub fn memory_of(pid: i32) -> io::Result<Memory> {
        // SAFETY: all zeros is a valid `rusage_info_v0`, which is what this version writes.
        let usage = unsafe {
            let mut usage: libc::rusage_info_v0 = std::mem::zeroed();
            let buffer = (&raw mut usage).cast();
            Errno::result(libc::proc_pid_rusage(pid, libc::RUSAGE_INFO_V0, buffer))?;
            usage
        };
        Ok(Memory {
            allocated: usage.ri_phys_footprint,
            resident: usage.ri_phys_footprint,
            // It counts shared memory, and the pages of a fork's snapshot that were only read.
            may_be_less: true,
        })
    }

    /// The first mapping of the process that ends above `address`.
    fn region_at(pid: i32, address: u64) -> Option<Region> {
        let (mut region, len) = (Region::default(), size_of::<Region>() as i32);
        let buffer = (&raw mut region).cast();
        // SAFETY: the call writes at most `len` bytes, and any bytes make a `Region`.
        let written = unsafe { libc::proc_pidinfo(pid, PROC_PIDREGIONINFO, address, buffer, len) };
        (written == len && region.size > 0).then_some(region)
    }

    /// What the process has touched of its own, by a slow walk through its mappings.
    pub fn private_memory_of(pid: i32) -> Option<u64> {
        let next = |last: &Region| region_at(pid, last.address.checked_add(last.size)?);
        let is_own = |region: &Region| {
            region.protection & libc::PROT_WRITE != 0
                && region.inheritance != libc::VM_INHERIT_SHARE
        };
        let regions = iter::successors(Some(region_at(pid, 0)?), next).filter(is_own);
        // Pages that have been compressed count as swapped out.
        let pages =
            |it: Region| u64::from(it.private_pages_resident) + u64::from(it.pages_swapped_out);
        let pages: u64 = regions.map(pages).sum();
        Some(pages * sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64)
    }
}
