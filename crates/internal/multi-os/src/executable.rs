//! The file that this process runs.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

/// On Linux this stays the running executable even if its file is replaced or deleted.
const PROC_EXE: &str = "/proc/self/exe";

/// The file that this process runs.
#[derive(Clone, Debug)]
pub struct Executable {
    /// What to execute for another copy.
    pub path: PathBuf,
    /// It is equal in two processes only if they run the same file.
    pub identity: [u64; 5],
}

impl Executable {
    /// Looks it up. `is_worker` says that a pool has started this process.
    pub fn find(is_worker: bool) -> io::Result<Self> {
        let path = match is_worker && was_started_as(PROC_EXE) {
            // Its parent has made sure of that path.
            true => PROC_EXE.into(),
            false => path()?,
        };
        let identity = identity(&path)?;
        Ok(Self { path, identity })
    }

    /// The name of its file.
    pub fn name(&self) -> Vec<u8> {
        let path = fs::read_link(&self.path).unwrap_or_else(|_| self.path.clone());
        let name = path.file_name().unwrap_or_default();
        name.as_encoded_bytes().into()
    }

    /// Whether `path` could come to lead to another file.
    pub fn can_be_replaced(&self) -> bool {
        self.path.as_os_str() != PROC_EXE
    }

    /// Whether `path` still leads to it.
    pub fn check(&self) -> Result<(), String> {
        let path = self.path.display();
        match identity(&self.path) {
            Ok(now) if now == self.identity => Ok(()),
            Err(error) if !self.can_be_replaced() => Err(format!(
                "cannot reach the executable at {path}: {error}; after a chroot, mount /proc and the program's libraries in it"
            )),
            _ => Err(format!(
                "the executable {path} has been replaced or deleted since the program started, or lies outside its chroot; restart the program"
            )),
        }
    }
}

fn identity(path: &std::path::Path) -> io::Result<[u64; 5]> {
    let file = fs::metadata(path)?;
    // Linux lets nobody write to a running executable, and `touch` would change its time.
    let written = match cfg!(target_os = "linux") {
        true => [0, 0],
        false => [file.mtime(), file.mtime_nsec()].map(i64::cast_unsigned),
    };
    Ok([file.dev(), file.ino(), file.size(), written[0], written[1]])
}

#[cfg(target_os = "linux")]
fn was_started_as(path: &str) -> bool {
    // SAFETY: the value is null, or a string that lives as long as the process.
    unsafe {
        let name = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        !name.is_null() && std::ffi::CStr::from_ptr(name).to_bytes() == path.as_bytes()
    }
}

#[cfg(target_os = "macos")]
fn was_started_as(_: &str) -> bool {
    false
}

/// The kernel's idea of the executable is a loader if the program was started as `ld.so program`,
/// or runs in valgrind or an emulator. So this asks which file our own code is mapped from.
#[cfg(target_os = "linux")]
fn path() -> io::Result<PathBuf> {
    use std::os::unix::ffi::OsStrExt;
    let here = (path as fn() -> io::Result<PathBuf>) as usize;
    // Its size is not known, and each read makes the kernel start over.
    let mut maps = Vec::with_capacity(16 << 10);
    io::Read::read_to_end(&mut fs::File::open("/proc/self/maps")?, &mut maps)?;
    let mapped = maps.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let [start, end] = [start, end].map(|digits| usize::from_str_radix(digits, 16).ok());
        let name = fields
            .last()
            .filter(|_| start <= Some(here) && Some(here) < end)?;
        Some(name.trim_ascii_start()).filter(|name| name.starts_with(b"/"))
    });
    // Code that has been moved to huge pages has no name.
    let Some(mapped) = mapped else {
        return Ok(PROC_EXE.into());
    };
    let link = fs::read_link(PROC_EXE)?;
    // The list of mappings writes a newline in a name this way. Some loaders answer for the link.
    let lines: Vec<_> = link
        .as_os_str()
        .as_bytes()
        .split(|&byte| byte == b'\n')
        .collect();
    let is_named = lines.join(&b"\\012"[..]) == mapped;
    let mapped = PathBuf::from(std::ffi::OsStr::from_bytes(mapped));
    let is_same = match identity(&mapped) {
        Ok(file) => file == identity(PROC_EXE.as_ref())?,
        Err(_) => is_named,
    };
    Ok(if is_same { PROC_EXE.into() } else { mapped })
}

#[cfg(target_os = "macos")]
fn path() -> io::Result<PathBuf> {
    std::env::current_exe()?.canonicalize()
}

/// Whether `address` is in the executable itself, and not in a shared library.
pub fn is_in_executable(address: usize) -> bool {
    // Asking is slow. The executable is in one piece, so all between two of its addresses is in it.
    static LOWEST: AtomicUsize = AtomicUsize::new(usize::MAX);
    static HIGHEST: AtomicUsize = AtomicUsize::new(0);
    if (LOWEST.load(Relaxed)..=HIGHEST.load(Relaxed)).contains(&address) {
        return true;
    }
    let mut inside = false;
    crate::module::find(address, &mut |it| inside = it.is_executable);
    if inside {
        LOWEST.fetch_min(address, Relaxed);
        HIGHEST.fetch_max(address, Relaxed);
    }
    inside
}
