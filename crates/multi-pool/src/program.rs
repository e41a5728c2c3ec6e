//! The files that a worker is started from: the executable, and the shared library that has this
//! crate, if that is not in the executable.

use crate::code;
use multi_os::{Executable, Library};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

pub(crate) struct Program {
    pub executable: Executable,
    pub library: Option<Library>,
    /// It is equal in two processes only if they run the same files.
    pub build: u64,
}

impl Program {
    /// That of this process, or why it can have no workers. `is_worker` says that it is one itself.
    pub fn get(is_worker: bool) -> Result<&'static Self, String> {
        // Not a `OnceLock`, which a fork could leave half set. A failure is not kept: it may pass.
        static FOUND: AtomicPtr<Program> = AtomicPtr::new(ptr::null_mut());
        // SAFETY: it holds null, or a leaked box that is never changed.
        if let Some(program) = unsafe { FOUND.load(Acquire).as_ref() } {
            return Ok(program);
        }
        let program = &*Box::leak(Box::new(Self::find(is_worker)?));
        FOUND.store(ptr::from_ref(program).cast_mut(), Release);
        Ok(program)
    }

    fn find(is_worker: bool) -> Result<Self, String> {
        if multi_os::is_privileged() {
            let why = "a program that is setuid or setgid, or has file capabilities, cannot start \
                workers; use `Processes`";
            return Err(why.to_owned());
        }
        let library = (!multi_os::module::is_in_executable()).then(Library::find);
        let library = library.transpose()?;
        let executable = Executable::find(is_worker).map_err(|error| {
            format!(
                "cannot find the running executable: {error}; is /proc mounted, also in a chroot?"
            )
        })?;
        let files = (executable.identity, library.as_ref().map(|it| it.identity));
        let build = code::hash((files, code::identity()));
        Ok(Self {
            executable,
            library,
            build,
        })
    }

    /// Whether a worker that is started now would be of the same build.
    pub fn check(&self) -> Result<(), String> {
        if self.executable.can_be_replaced() {
            self.executable.check()?;
        }
        (self.library.iter()).try_for_each(|library| library.check(&self.executable))
    }
}
