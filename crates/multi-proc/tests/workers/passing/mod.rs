//! Large values, and those that pass to and from a pool's workers as descriptors.

mod bytes;
mod chan;
mod descriptors;
mod large;
mod leaks;
mod nested;

use multi_proc::{Descriptor, ErrorKind, SharedBytes, TaskError};
use multi_testkit::Case;
use std::fs::{self, File};
use std::os::fd::OwnedFd;

pub fn cases() -> Vec<Case> {
    let modules = [
        ("bytes", bytes::cases()),
        ("chan", chan::cases()),
        ("descriptors", descriptors::cases()),
        ("large", large::cases()),
        ("leaks", leaks::cases()),
        ("nested", nested::cases()),
    ];
    let under = |(name, cases): (_, Vec<Case>)| cases.into_iter().map(move |it| it.under(name));
    modules.into_iter().flat_map(under).collect()
}

/// Bytes in which a shift by any number of pages shows.
fn pattern(len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).collect();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

fn shared(len: usize) -> SharedBytes {
    SharedBytes::from_slice(&pattern(len)).unwrap()
}

fn descriptor(open: impl Into<OwnedFd>) -> Descriptor {
    open.into().into()
}

fn file(descriptor: Descriptor) -> File {
    OwnedFd::from(descriptor).into()
}

fn null() -> Descriptor {
    descriptor(File::open("/dev/null").unwrap())
}

fn open_descriptors() -> usize {
    fs::read_dir("/dev/fd").unwrap().count()
}

fn limit_descriptors(count: u64) {
    crate::support::set_limit(libc::RLIMIT_NOFILE as _, count);
}

#[track_caller]
fn assert_codec<T>(result: Result<T, TaskError>, words: &str) {
    let error = result.err().expect("it succeeded");
    assert_eq!(error.kind(), ErrorKind::Codec, "{error}");
    crate::support::assert_says(&error, words);
}
