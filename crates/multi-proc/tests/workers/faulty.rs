//! The C library in `faulty.c`.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// The compiled library, which this process never loads.
pub struct Library(TempDir);

/// The path of the library, and the name of one of its functions.
pub type Function = (PathBuf, String);

impl Library {
    pub fn compile() -> Self {
        let library = Self(tempfile::tempdir().unwrap());
        library.recompile("-g");
        library
    }

    pub fn recompile(&self, flag: &str) {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/workers/faulty.c");
        let mut cc = Command::new("cc");
        cc.args([
            flag,
            "-O0",
            "-shared",
            "-fPIC",
            "-pthread",
            "-Wl,--build-id",
            "-o",
        ]);
        assert!(cc.arg(self.path()).arg(source).status().unwrap().success());
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("libfaulty.so")
    }

    pub fn function(&self, name: &str) -> Function {
        (self.path(), name.to_owned())
    }
}

/// A task that loads the library and calls a function.
#[inline(never)]
pub fn call(_: &multi_proc::Context, (path, name): Function) -> anyhow::Result<()> {
    let path = CString::new(path.into_os_string().into_encoded_bytes())?;
    let name = CString::new(name)?;
    // SAFETY: the strings end in a NUL, and no function of the library takes an argument. Their
    // bugs are what is tested, in a process that is there to die of them.
    unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        anyhow::ensure!(!library.is_null(), "cannot load {path:?}");
        let function: Option<extern "C" fn()> =
            std::mem::transmute(libc::dlsym(library, name.as_ptr()));
        function.unwrap()();
    }
    anyhow::bail!("{name:?} has returned")
}
