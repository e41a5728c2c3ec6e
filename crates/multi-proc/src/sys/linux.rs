//! Process services on Linux's own calls.

use super::{Exit, check, look_for_exit};
use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, ptr};

/// Descriptors are the host program's to spend. Children past this many are known by pid alone.
const MOST_HANDLES: usize = 64;
static HANDLES: AtomicUsize = AtomicUsize::new(0);

/// A pidfd: it names one process even after its pid has been given to another.
#[derive(Debug)]
pub(crate) struct Handle(i32);

impl Handle {
    /// `None` if the kernel, a sandbox or the budget does not allow one.
    pub fn open(pid: i32) -> Option<Self> {
        if HANDLES.load(Relaxed) >= MOST_HANDLES {
            return None;
        }
        // SAFETY: the call takes no pointer.
        let fd = check(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) } as i32).ok()?;
        HANDLES.fetch_add(1, Relaxed);
        Some(Self(fd))
    }

    pub fn kill(&self) -> io::Result<()> {
        let no_info = ptr::null::<c_void>();
        // SAFETY: the one pointer may be null.
        check(unsafe {
            libc::syscall(
                libc::SYS_pidfd_send_signal,
                self.0,
                libc::SIGKILL,
                no_info,
                0,
            )
        } as i32)
        .map(drop)
    }

    pub fn look_for_exit(&self, keep: bool) -> io::Result<Option<Exit>> {
        match look_for_exit(libc::P_PIDFD, self.0, keep) {
            Err(error) if error.raw_os_error() == Some(libc::ECHILD) => Ok(self.recorded_exit()),
            other => other,
        }
    }

    /// Since Linux 6.15 a pidfd keeps the status of a process that someone else has reaped.
    fn recorded_exit(&self) -> Option<Exit> {
        const PIDFD_GET_INFO: u32 = 0xc040_ff0b;
        const PIDFD_INFO_EXIT: u64 = 1 << 3;
        #[repr(C)]
        struct Info {
            mask: u64,
            rest: [u32; 13],
            status: i32,
        }
        let mut info = Info {
            mask: PIDFD_INFO_EXIT,
            rest: [0; 13],
            status: 0,
        };
        // SAFETY: the request says that the buffer has 64 bytes, and it has.
        if unsafe { libc::ioctl(self.0, PIDFD_GET_INFO as _, &raw mut info) } != 0 {
            return Some(Exit::Unknown);
        }
        // Without the flag the process is still being taken apart.
        (info.mask & PIDFD_INFO_EXIT != 0).then(|| match libc::WIFEXITED(info.status) {
            true => Exit::Code(libc::WEXITSTATUS(info.status)),
            false => Exit::Signal(libc::WTERMSIG(info.status)),
        })
    }

    /// Blocks until the process has ended, for at most `time`. It may return early.
    pub fn wait(&self, time: Option<Duration>) {
        let mut entry = libc::pollfd {
            fd: self.0,
            events: libc::POLLIN,
            revents: 0,
        };
        let millis = time.map_or(-1, |time| {
            time.as_micros().div_ceil(1000).min(60_000) as i32
        });
        // SAFETY: there is one entry.
        unsafe { libc::poll(&mut entry, 1, millis) };
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this value's own.
        unsafe { libc::close(self.0) };
        HANDLES.fetch_sub(1, Relaxed);
    }
}

/// Has this process killed when the thread that forked it ends, and says whether the OS can.
pub(crate) fn die_with_forking_thread() -> bool {
    // SAFETY: this request takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) == 0 }
}

/// Whether `address` is in the code of the executable itself, and not in a shared library.
pub(crate) fn is_in_executable(address: usize) -> bool {
    static START: AtomicUsize = AtomicUsize::new(0);
    static END: AtomicUsize = AtomicUsize::new(0);
    let known = START.load(Relaxed)..END.load(Relaxed);
    if known.start != 0 && known.contains(&address) {
        return true;
    }
    let code = executable_code();
    START.store(code.start, Relaxed);
    END.store(code.end, Relaxed);
    code.contains(&address)
}

fn executable_code() -> Range<usize> {
    unsafe extern "C" fn first(info: *mut libc::dl_phdr_info, _: usize, code: *mut c_void) -> i32 {
        // SAFETY: the C library passes a valid description, with that many headers.
        let (base, headers) = unsafe {
            (
                (*info).dlpi_addr,
                std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into()),
            )
        };
        let segments = headers
            .iter()
            .filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_X != 0);
        let ranges = segments
            .map(|it| (base + it.p_vaddr) as usize..(base + it.p_vaddr + it.p_memsz) as usize);
        let all = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        // SAFETY: this is the pointer passed below.
        unsafe { *code.cast::<Range<usize>>() = all.unwrap_or_default() };
        // The executable comes first, so stop here.
        1
    }
    let mut code = 0..0;
    // SAFETY: `first` gets the type of pointer that it expects.
    unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut code).cast()) };
    code
}
