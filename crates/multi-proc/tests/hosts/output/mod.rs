//! What tasks print, where the program's standard streams are files, pipes or a terminal.

mod leftovers;
mod lines;
mod readers;

use multi_testkit::Suite;
use nix::unistd::{dup2_stderr, dup2_stdout};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use tempfile::TempDir;

/// Points the case's own streams elsewhere until it is dropped, after which a failure can be read.
struct Redirection([OwnedFd; 2]);

impl Redirection {
    fn of_output(to: impl AsFd) -> Self {
        let saved =
            [io::stdout().as_fd(), io::stderr().as_fd()].map(|it| it.try_clone_to_owned().unwrap());
        dup2_stdout(to).unwrap();
        Self(saved)
    }

    fn of_both(output: impl AsFd, errors: impl AsFd) -> Self {
        let redirection = Self::of_output(output);
        dup2_stderr(errors).unwrap();
        redirection
    }
}

impl Drop for Redirection {
    fn drop(&mut self) {
        dup2_stdout(&self.0[0])
            .and(dup2_stderr(&self.0[1]))
            .unwrap();
    }
}

/// A file to print to, which can be read meanwhile.
struct Log(File, TempDir);

impl Log {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self(File::create(dir.path().join("log")).unwrap(), dir)
    }

    fn bytes(&self) -> Vec<u8> {
        fs::read(self.1.path().join("log")).unwrap()
    }

    fn text(&self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }
}

pub fn add(suite: Suite) -> Suite {
    let suite = suite
        .module("output::lines", lines::cases())
        .module("output::readers", readers::cases());
    leftovers::add(suite)
}
