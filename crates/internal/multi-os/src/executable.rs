//! The file that this process runs.

use crate::loaded_file::{Identity, identity};
use std::path::PathBuf;
use std::{fs, io};

/// On Linux this stays the running executable even if its file is replaced or deleted.
const PROC_EXE: &str = "/proc/self/exe";

/// The file that this process runs.
#[derive(Clone, Debug)]
pub struct Executable {
    /// What to execute for another copy.
    pub path: PathBuf,
    /// It is equal in two processes only if they run the same file.
    pub identity: Identity,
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
/// or runs in valgrind or an emulator. So this asks which file the program is mapped from.
#[cfg(target_os = "linux")]
fn path() -> io::Result<PathBuf> {
    use crate::{loaded_file, module};
    let address = match module::is_in_executable() {
        true => module::here(),
        false => crate::system::address_in_executable(),
    };
    // Code that has been moved to huge pages has no name.
    let Some(mapped) = loaded_file::path_at(address)? else {
        return Ok(PROC_EXE.into());
    };
    let is_same = match identity(&mapped) {
        Ok(file) => file == identity(PROC_EXE.as_ref())?,
        // Some loaders answer for the link.
        Err(_) => fs::read_link(PROC_EXE)? == mapped,
    };
    Ok(if is_same { PROC_EXE.into() } else { mapped })
}

#[cfg(target_os = "macos")]
fn path() -> io::Result<PathBuf> {
    std::env::current_exe()?.canonicalize()
}
