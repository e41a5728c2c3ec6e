//! The shared library that has this code, and having a new process load it before `main`.

use crate::loaded_file::{self, Identity, identity};
use crate::{Executable, module};
use multi_runtime::{Lock, PerProcess};
use nix::unistd::{getegid, geteuid, getgid, getuid};
use std::ffi::{CString, OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// What the loader takes for the end of a name in its list, or for the start of a variable.
const SPECIAL: &[u8] = if cfg!(target_os = "linux") {
    b" :$"
} else {
    b":"
};

/// The shared library that has this code.
#[derive(Clone, Debug)]
pub struct Library {
    path: PathBuf,
    /// It is equal in two processes only if they have loaded the same file.
    pub identity: Identity,
}

impl Library {
    /// The variable that lists the libraries to preload, with colons between them.
    pub const VARIABLE: &str = if cfg!(target_os = "linux") {
        "LD_PRELOAD"
    } else {
        "DYLD_INSERT_LIBRARIES"
    };

    /// Looks it up, or says why no other process could preload it.
    pub fn find() -> Result<Self, String> {
        if let Some(kind) = os::host_without_preloads() {
            return Err(format!(
                "the program that has loaded this library is {kind}, so no copy of it can preload \
                the library as a worker; use another build of the program"
            ));
        }
        let path = loaded_file::path_at(module::here())
            .and_then(|path| path.ok_or_else(|| io::Error::other("its code has no file")))
            .map_err(|error| format!("cannot find the file of this library: {error}"))?;
        let identity = identity(&path).map_err(|error| unreachable(&path, &error))?;
        Ok(Self { path, identity })
    }

    /// Whether a copy of `host` that is started now would preload the very file that this process
    /// has. A loader goes on without a preload that it cannot use.
    pub fn check(&self, host: &Executable) -> Result<(), String> {
        let now = File::open(&self.path).and_then(|_| identity(&self.path));
        match now {
            Ok(now) if now != self.identity => return Err(replaced(&self.path)),
            // The start itself fails for these, and is tried again.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {}
            Err(error) => return Err(unreachable(&self.path, &error)),
            Ok(_) => {}
        }
        let (mut user, mut group) = (geteuid().as_raw(), getegid().as_raw());
        if let Ok(file) = fs::metadata(&host.path) {
            const SETUID: u32 = 0o4000;
            const SETGID: u32 = 0o2010;
            if file.mode() & SETUID == SETUID {
                user = file.uid();
            }
            if file.mode() & SETGID == SETGID {
                group = file.gid();
            }
        }
        match (user, group) == (getuid().as_raw(), getgid().as_raw()) {
            true => Ok(()),
            false => Err(
                "the program is setuid or setgid, or its real and effective user or \
                group differ, so the loader would not preload this library in a worker; make them equal"
                    .to_owned(),
            ),
        }
    }

    /// The name to put in [`VARIABLE`](Self::VARIABLE). No program would open the file by it, so
    /// the library can tell from its own name that it has been preloaded.
    pub fn preload_name(&self) -> io::Result<OsString> {
        let is_plain = |path: &OsStr| !path.as_bytes().iter().any(|it| SPECIAL.contains(it));
        let folder = self.path.parent().unwrap_or(&self.path);
        let name = self.path.file_name().unwrap_or_default();
        // The folder comes first, so that `$ORIGIN` leads to the libraries that this one needs.
        Ok(match (is_plain(folder.as_os_str()), is_plain(name)) {
            (true, true) => folder.join(".").join(name),
            (false, true) => through_descriptor(folder)?.join(name),
            (_, false) => through_descriptor(&self.path)?,
        }
        .into())
    }

    /// Whether this process has the library by that very `name`. `None` if that is another file.
    pub fn was_preloaded_as(name: &OsStr) -> Option<bool> {
        let own = module::with(module::here(), |it| OsStr::from_bytes(it.path).to_owned())?;
        let file = |path: &OsStr| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        (own == name || file(&own)? == file(name)?).then(|| os::is_same_name(&own, name))
    }

    /// Whether the process `pid` is known to have loaded it.
    pub fn is_loaded_by(&self, pid: i32) -> bool {
        loaded_file::is_mapped_by(pid, &self.path)
    }

    /// Keeps it in memory after a `dlclose`, for the threads that run its code.
    pub fn keep_loaded(&self) {
        if let Some(Ok(name)) = module::with(module::here(), |it| CString::new(it.path)) {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
            // SAFETY: the name ends in a NUL, and nothing is loaded, so no constructor runs.
            unsafe { libc::dlopen(name.as_ptr(), flags) };
        }
    }
}

fn replaced(path: &Path) -> String {
    let path = path.to_string_lossy();
    let path = path.trim_end_matches(" (deleted)");
    format!(
        "the library {path} has been replaced or deleted since it was loaded, or lies outside the \
        program's chroot; restart the program"
    )
}

fn unreachable(path: &Path, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => replaced(path),
        _ => format!(
            "a worker could not load the library {}: {error}; let the program's user read it",
            path.display()
        ),
    }
}

/// Another path to `target`, through a descriptor that this process keeps open. It holds in a worker
/// too, which so needs to inherit nothing, and a backtrace from there can name it.
fn through_descriptor(target: &Path) -> io::Result<PathBuf> {
    static LINK: PerProcess<Lock<PathBuf>> = PerProcess::new();
    if cfg!(target_os = "macos") {
        return Err(io::Error::other("the library's path has a colon"));
    }
    let mut link = LINK.get().lock();
    // The host may have closed it, and then the number is not ours to close.
    if fs::read_link(&*link).ok().as_deref() != Some(target) {
        let process = Path::new("/proc").join(fs::read_link("/proc/self")?);
        let fd = crate::file::above_stdio(File::open(target)?.into())?;
        *link = process.join(format!("fd/{}", fd.into_raw_fd()));
    }
    Ok(link.clone())
}

#[cfg(target_os = "linux")]
mod os {
    use crate::module;
    use std::ffi::OsStr;

    pub fn host_without_preloads() -> Option<&'static str> {
        // SAFETY: the kernel tells where the executable's headers are loaded, and how many it has.
        let headers = unsafe {
            let first = crate::system::address_in_executable() as *const module::Header;
            let count = libc::getauxval(libc::AT_PHNUM) as usize;
            first
                .as_ref()
                .map(|_| std::slice::from_raw_parts(first, count))
        };
        let has_loader = headers
            .into_iter()
            .flatten()
            .any(|it| it.p_type == libc::PT_INTERP);
        (!has_loader).then_some("statically linked")
    }

    pub fn is_same_name(own: &OsStr, preloaded: &OsStr) -> bool {
        own == preloaded
    }
}

#[cfg(target_os = "macos")]
mod os {
    use std::ffi::OsStr;

    unsafe extern "C" {
        safe fn dyld_process_is_restricted() -> bool;
    }

    pub fn host_without_preloads() -> Option<&'static str> {
        dyld_process_is_restricted().then_some("hardened, or a part of the system")
    }

    /// dyld may have resolved the name. It takes the variable away where it does not obey it.
    pub fn is_same_name(_own: &OsStr, _preloaded: &OsStr) -> bool {
        std::env::var_os(super::Library::VARIABLE).is_some()
    }
}
