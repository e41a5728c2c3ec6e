//! A message's descriptors belong to that message alone.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::panic::catch_unwind;

use multi_chan::Chan;
use multi_testkit::{Case, cases};
use multi_wire::{Descriptor, SharedBytes, attach, codec};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize, Serializer};

use crate::link::{Link, Message, assert_says, open_descriptors};

fn null() -> Descriptor {
    OwnedFd::from(File::open("/dev/null").unwrap()).into()
}

pub fn pipe_writer() {
    let pipe: Descriptor = Link::to_parent().recv();
    File::from(OwnedFd::from(pipe)).write_all(b"hello").unwrap();
}

fn a_descriptor_reaches_another_process_and_leaves_no_copy() {
    let (link, mut worker) = Link::to_worker("pipe-writer");
    let (mut reader, writer) = std::io::pipe().unwrap();
    link.send(&Descriptor::from(OwnedFd::from(writer)));
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_eq!(text, "hello");
    assert!(worker.wait().unwrap().success());
}

fn encoding_borrows_and_decoding_duplicates() {
    let value = null();
    let before = open_descriptors();
    let message = Message::encode(&(&value, Ok::<_, ()>(&value))).unwrap();
    assert_eq!((message.attachments.len(), open_descriptors()), (1, before));
    let read = || {
        message
            .decode::<(Descriptor, Result<Descriptor, ()>)>()
            .unwrap()
    };
    let twice = [read(), read()];
    assert_eq!(open_descriptors(), before + 4);
    drop((twice, OwnedFd::from(value)));
    assert_eq!(open_descriptors(), before);
    drop(read());
}

fn too_many_descriptors_are_an_error() {
    let mut all: Vec<_> = (0..attach::MOST).map(|_| null()).collect();
    assert_eq!(Message::encode(&all).unwrap().attachments.len(), 250);
    all.push(null());
    assert_says(Message::encode(&all), "more than 250 descriptors");
}

fn a_bad_reference_is_an_error_and_leaks_nothing() {
    let mut message = Message::encode(&(null(), null())).unwrap();
    assert_says(message.decode::<(Descriptor, Chan<u8>)>(), "cannot decode");
    message.attachments.pop();
    let before = open_descriptors();
    assert_says(
        message.decode::<(Descriptor, Descriptor)>(),
        "did not arrive",
    );
    assert_eq!(open_descriptors(), before);
}

fn no_descriptor_left_is_an_error() {
    let message = Message::encode(&null()).unwrap();
    setrlimit(
        Resource::RLIMIT_NOFILE,
        3,
        getrlimit(Resource::RLIMIT_NOFILE).unwrap().1,
    )
    .unwrap();
    assert_says(message.decode::<Descriptor>(), "ulimit -n");
    assert_says(SharedBytes::from_slice(b"a"), "free descriptor");
    assert_says(Chan::<u8>::sendable(8), "free descriptor");
}

/// Runs a function in its `Serialize`.
struct Hook<F>(F);

impl<F: Fn()> Serialize for Hook<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0();
        serializer.serialize_unit()
    }
}

fn assert_elsewhere() {
    assert_says(Chan::new().unwrap().send(&null()), "`Pool` task");
    assert_says(serde_json::to_string(&null()), "`Pool` task");
    assert_says(serde_json::from_str::<Descriptor>("[178,0]"), "`Pool` task");
    let bytes = SharedBytes::from_slice(&[7; 100]).unwrap();
    assert!(codec::encoded_len(&bytes).unwrap() > 100);
}

fn what_a_serialize_sends_is_another_message() {
    assert_elsewhere();
    let nested = || assert_eq!(Message::encode(&null()).unwrap().attachments.len(), 1);
    let value = (null(), Hook(assert_elsewhere), Hook(nested), null());
    let message = Message::encode(&value).unwrap();
    assert_eq!(message.attachments.len(), 2);
    message
        .decode::<(Descriptor, (), (), Descriptor)>()
        .unwrap();
}

fn a_panic_leaves_no_table_behind() {
    let before = open_descriptors();
    let encode = || Message::encode(&(null(), Hook(|| panic!("on purpose"))));
    assert!(catch_unwind(encode).is_err());
    assert_eq!(open_descriptors(), before);
    assert_elsewhere();
}

fn they_may_stand_in_what_serde_buffers() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Any {
        Bytes(SharedBytes),
        File(Descriptor),
        Chan(Chan<u8>),
    }
    let bytes = Any::Bytes(SharedBytes::from_slice(b"a").unwrap());
    let all = [
        Any::Chan(Chan::sendable(8).unwrap()),
        Any::File(null()),
        bytes,
    ];
    let message = Message::encode(&all).unwrap();
    assert_eq!(message.attachments.len(), 3);
    let back = message.decode::<[Any; 3]>().unwrap();
    assert!(matches!(back, [Any::Chan(_), Any::File(_), Any::Bytes(_)]));
}

fn they_pass_the_check_of_a_value_that_is_read_without_a_type() {
    #[derive(Serialize, Deserialize)]
    struct Loose(Descriptor, SharedBytes, serde_json::Value);
    let value = Loose(null(), SharedBytes::from_slice(b"a").unwrap(), 1.into());
    let mut message = Message::encode(&value).unwrap();
    let received = |it: &attach::Attachment| {
        std::os::fd::AsFd::as_fd(it)
            .try_clone_to_owned()
            .unwrap()
            .into()
    };
    message.attachments = message.attachments.iter().map(received).collect();
    assert_eq!(*message.decode::<Loose>().unwrap().1, *b"a");
}

pub fn cases() -> Vec<Case> {
    cases![
        a_descriptor_reaches_another_process_and_leaves_no_copy,
        encoding_borrows_and_decoding_duplicates,
        too_many_descriptors_are_an_error,
        a_bad_reference_is_an_error_and_leaks_nothing,
        no_descriptor_left_is_an_error,
        what_a_serialize_sends_is_another_message,
        a_panic_leaves_no_table_behind,
        they_pass_the_check_of_a_value_that_is_read_without_a_type,
        they_may_stand_in_what_serde_buffers,
    ]
}
