//! Descriptors inside the parts of a value that serde reads through its buffer.

use super::{descriptor, file, pattern, shared};
use multi_proc::prelude::*;
use multi_proc::{Descriptor, SharedBytes};
use multi_testkit::{Case, cases};
use serde::{Deserialize, Serialize};
use std::io::{self, Write};

#[derive(Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Bytes(SharedBytes),
    File(Descriptor),
    Chan(Chan<u8>),
    Flattened(Request),
}

#[derive(Serialize, Deserialize)]
struct Request {
    #[serde(flatten)]
    parts: Parts,
    #[serde(flatten)]
    progress: Chan<u8>,
}

#[derive(Serialize, Deserialize)]
struct Parts {
    input: Input,
    output: Descriptor,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Input {
    Inline(Vec<u8>),
    Shared(SharedBytes),
}

/// Checks the bytes in `value`, and writes 1 to each of its files and channels.
fn touch(value: &Tagged) {
    use std::os::fd::AsFd;
    let check = |bytes: &SharedBytes| assert!(**bytes == pattern(100_000));
    let write = |it: &Descriptor| {
        let copy = descriptor(it.as_fd().try_clone_to_owned().unwrap());
        file(copy).write_all(b"1").unwrap();
    };
    match value {
        Tagged::Bytes(bytes) => check(bytes),
        Tagged::File(output) => write(output),
        Tagged::Chan(chan) => chan.send(&1).unwrap(),
        Tagged::Flattened(Request { parts, progress }) => {
            let Input::Shared(bytes) = &parts.input else {
                panic!("it has become another variant")
            };
            check(bytes);
            write(&parts.output);
            progress.send(&1).unwrap();
        }
    }
}

fn they_pass_both_ways_in_tagged_flattened_and_untagged_values() {
    let ((reader, writer), chan) = (io::pipe().unwrap(), Chan::sendable(1024).unwrap());
    let parts = Parts {
        input: Input::Shared(shared(100_000)),
        output: descriptor(writer.try_clone().unwrap()),
    };
    let progress = chan.clone();
    let values = vec![
        Tagged::Bytes(shared(100_000)),
        Tagged::File(descriptor(writer)),
        Tagged::Chan(chan.clone()),
        Tagged::Flattened(Request { parts, progress }),
    ];
    let back = multi_proc::isolate(values, |_, values| {
        values.iter().for_each(touch);
        Ok(values)
    });
    back.unwrap().iter().for_each(touch);
    assert_eq!(io::read_to_string(reader).unwrap(), "1111");
    chan.close();
    assert_eq!(Vec::from_iter(chan.iter()), [1; 4]);
}

fn a_tagged_buffer_passes_as_bytes_where_there_are_no_descriptors() {
    let value = Tagged::Bytes(shared(100_000));
    let chan = Chan::new().unwrap();
    chan.send(&value).unwrap();
    let mut forked = Processes::new().map([()], |_, ()| Ok(chan.recv()?));
    let back = forked.remove(0).unwrap();
    assert!(matches!(back, Tagged::Bytes(bytes) if *bytes == pattern(100_000)));
}

pub fn cases() -> Vec<Case> {
    cases![
        they_pass_both_ways_in_tagged_flattened_and_untagged_values,
        a_tagged_buffer_passes_as_bytes_where_there_are_no_descriptors,
    ]
}
