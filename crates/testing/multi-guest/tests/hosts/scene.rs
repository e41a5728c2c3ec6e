//! A folder with a host and copies of the library.

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};
use tempfile::TempDir;

/// The library, which cargo puts beside this program.
pub fn guest() -> PathBuf {
    let name = format!("{DLL_PREFIX}multi_guest{DLL_SUFFIX}");
    env::current_exe().unwrap().with_file_name(name)
}

pub fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/hosts")
        .join(name)
}

/// What `command` prints to each stream, if it succeeds.
#[track_caller]
pub fn streams_of(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (text(output.stdout), text(output.stderr))
}

/// What `command` prints, if it succeeds and has nothing on its standard error.
#[track_caller]
pub fn said_by(command: &mut Command) -> String {
    let (output, errors) = streams_of(command);
    assert_eq!(errors, "", "{output}");
    output
}

pub struct Scene(TempDir);

impl Scene {
    /// Any user may use it.
    pub fn new() -> Self {
        let scene = Self(tempfile::tempdir().unwrap());
        fs::write(scene.path("input"), "real input").unwrap();
        fs::write(scene.path("log"), "").unwrap();
        scene.set_mode("", 0o777);
        scene.set_mode("log", 0o666);
        scene
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Puts a copy of the library at `name`.
    pub fn guest(&self, name: &str) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::copy(guest(), &path).unwrap();
        path
    }

    /// Runs the C compiler in the folder.
    pub fn compile<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) {
        streams_of(
            Command::new("cc")
                .args(arguments)
                .current_dir(self.path("")),
        );
    }

    /// Makes the shared library `name` from C.
    #[cfg(target_os = "linux")]
    pub fn library(&self, name: &str, code: &str, flags: &[&str]) -> PathBuf {
        fs::write(self.path("library.c"), code).unwrap();
        self.compile([&["-shared", "-fPIC", "library.c", "-o", name], flags].concat());
        self.path(name)
    }

    /// The host of `host.c`, linked with `flags`.
    pub fn host(&self, flags: &[&str]) -> Command {
        let source = source("host.c");
        self.compile(
            [
                &[source.to_str().unwrap(), "-o", "host", "-pthread", "-ldl"],
                flags,
            ]
            .concat(),
        );
        let mut host = Command::new(self.path("host"));
        host.current_dir(self.path(""))
            .env("HOST_LOG", self.path("log"));
        host.stdin(Stdio::from(fs::File::open(self.path("input")).unwrap()));
        host
    }

    /// The first argument and the input of each time that the host's `main` has run again.
    pub fn reruns(&self) -> Vec<String> {
        let log = fs::read_to_string(self.path("log")).unwrap();
        let (first, others) = log.split_once('\n').unwrap();
        assert!(first.ends_with(" real input"), "{log}");
        others.lines().map(Into::into).collect()
    }
}
