//! Once built, a buffer never changes.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use multi_chan::Chan;
use multi_os::{Mapping, file};
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use multi_wire::SharedBytes;
use multi_wire::attach::Attachment;
use nix::sys::resource::{Resource::RLIMIT_FSIZE, setrlimit};

use crate::link::{Link, Message, assert_says, open_descriptors};

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}

/// Tries every way to change the buffers that it gets, and sends them back.
pub fn vandal() {
    let link = Link::to_parent();
    let message = link.recv_message();
    for attachment in &message.attachments {
        let file = File::from(attachment.as_fd().try_clone_to_owned().unwrap());
        assert!(file.write_at(b"x", 0).is_err() && file.set_len(0).is_err());
        assert!(Mapping::of_file(file.as_fd(), 0, 1).is_err());
    }
    link.send(&message.decode::<Vec<SharedBytes>>().unwrap());
}

fn buffers_pass_as_descriptors_and_no_worker_can_change_them() {
    let before = open_descriptors();
    let build = |len| SharedBytes::build(len, |buffer| buffer.copy_from_slice(&pattern(len)));
    let sizes = [0, 1, 4096, (3 << 20) + 1];
    let mut sent = Vec::from(sizes.map(|len| build(len).unwrap()));
    assert!(sent.iter().zip(sizes).all(|(it, len)| **it == pattern(len)));
    sent.extend([sent[3].clone(), SharedBytes::from_slice(b"slice").unwrap()]);
    let message = Message::encode(&sent).unwrap();
    assert!(message.bytes.len() < 128 && message.attachments.len() == 4);

    let (link, mut worker) = Link::to_worker("vandal");
    link.send_message(&message);
    let back: Vec<SharedBytes> = link.recv();
    assert!(worker.wait().unwrap().success());
    assert!(back == sent);
    drop((sent, back, message, link));
    assert_eq!(open_descriptors(), before);
}

/// A message that says it holds `len` bytes, with `file` in their place.
fn forged(len: usize, file: OwnedFd) -> Message {
    let mut message = Message::encode(&SharedBytes::build(len, |_| ()).unwrap()).unwrap();
    message.attachments = vec![Attachment::from(file)];
    message
}

/// Sends a buffer that it can still write to, and then does.
pub fn unsealed() {
    let link = Link::to_parent();
    let file = file::memory(4096).unwrap();
    let mapping = Mapping::of_file(file.as_fd(), 0, 4096).unwrap();
    link.send_message(&forged(4096, file.try_clone().unwrap().into()));
    link.recv::<()>();
    // SAFETY: the mapping has this length, and the file has not shrunk yet.
    unsafe { mapping.as_ptr().write_bytes(1, 4096) };
    let _ = file.set_len(0);
}

fn an_unsealed_buffer_from_a_worker_is_copied() {
    let (link, mut worker) = Link::to_worker("unsealed");
    let bytes: SharedBytes = link.recv();
    link.send(&());
    assert!(worker.wait().unwrap().success());
    assert!(*bytes == [0; 4096]);
}

/// A type whose `Serialize` and `Deserialize` disagree can read a channel's file as a buffer.
fn a_writable_file_from_the_parent_is_copied() {
    let file = file::lockable_memory(6).unwrap();
    file.write_all_at(b"before", 0).unwrap();
    let mut message = Message::encode(&SharedBytes::build(6, |_| ()).unwrap()).unwrap();
    message.attachments = vec![Attachment::from_parent(file.try_clone().unwrap().into())];
    let bytes: SharedBytes = message.decode().unwrap();
    file.write_all_at(b"after!", 0).unwrap();
    assert_eq!(*bytes, *b"before");
}

fn a_buffer_from_the_parent_is_mapped_with_or_without_seals() {
    let mut message = Message::encode(&SharedBytes::from_slice(b"once").unwrap()).unwrap();
    let file = message.attachments[0].as_fd().try_clone_to_owned().unwrap();
    message.attachments = vec![Attachment::from_parent(file)];
    let again = Message::encode(&message.decode::<SharedBytes>().unwrap()).unwrap();
    assert_eq!(again.attachments[0].id(), message.attachments[0].id());
}

fn a_file_that_is_too_short_or_no_file_at_all_is_an_error() {
    let short = Message::encode(&SharedBytes::from_slice(b"short").unwrap()).unwrap();
    let short = short.attachments[0].as_fd().try_clone_to_owned().unwrap();
    for file in [short, std::io::pipe().unwrap().0.into()] {
        assert_says(
            forged(1 << 20, file).decode::<SharedBytes>(),
            "1048576 bytes",
        );
    }
}

fn a_fork_inside_build_cannot_reach_the_result() {
    let bytes = SharedBytes::build(4096, |buffer| {
        buffer[0] = 1;
        let child = Processes::new().scope(|g| {
            g.spawn(|_| {
                buffer.fill(2);
                Ok(())
            });
        });
        child.unwrap();
    });
    assert_eq!(bytes.unwrap()[..2], [1, 0]);
}

fn an_impossible_size_is_an_error() {
    assert_says(SharedBytes::build(usize::MAX, |_| ()), "cannot share");
}

fn limit_file_size(bytes: usize) {
    setrlimit(RLIMIT_FSIZE, bytes as _, bytes as _).unwrap();
}

fn shared_memory_over_the_limit_on_file_size_is_an_error() {
    const LIMIT: usize = 1 << 20;
    let unsealed = file::memory(LIMIT + 1).unwrap();
    let to_be_copied = forged(LIMIT + 1, unsealed.into());
    limit_file_size(LIMIT);
    assert!(*SharedBytes::from_slice(&pattern(LIMIT)).unwrap() == pattern(LIMIT));
    assert_says(SharedBytes::from_slice(&pattern(LIMIT + 1)), "ulimit -f");
    assert_says(SharedBytes::build(LIMIT + 1, |_| ()), "ulimit -f");
    assert_says(to_be_copied.decode::<SharedBytes>(), "ulimit -f");
    assert_says(Chan::<u8>::sendable(LIMIT), "ulimit -f");
    Chan::<u8>::with_capacity(LIMIT).unwrap();
}

fn a_buffer_from_a_forked_task_takes_no_file() {
    let large = SharedBytes::from_slice(&pattern(2 << 20)).unwrap();
    let return_it = || {
        Processes::new()
            .map([()], |_, ()| Ok(large.clone()))
            .remove(0)
    };
    let returned = return_it().unwrap();
    assert!(Message::encode(&returned).unwrap().attachments.is_empty());
    limit_file_size(1 << 20);
    assert!(return_it().unwrap() == large);
}

fn elsewhere_a_buffer_is_plain_bytes() {
    let json = serde_json::to_string(&SharedBytes::from_slice(&[1, 2]).unwrap()).unwrap();
    assert_eq!(json, "[1,2]");
    let small: SharedBytes = serde_json::from_str(&json).unwrap();
    assert_eq!(
        *Message::encode(&small)
            .unwrap()
            .decode::<SharedBytes>()
            .unwrap(),
        [1, 2]
    );

    let large = SharedBytes::from_slice(&pattern(1 << 20)).unwrap();
    let chan = Chan::new().unwrap();
    chan.send(&large).unwrap();
    let received = chan.recv().unwrap();
    assert!(received == large);
    assert!(Message::encode(&received).unwrap().attachments.is_empty());
}

pub fn cases() -> Vec<Case> {
    cases![
        buffers_pass_as_descriptors_and_no_worker_can_change_them,
        an_unsealed_buffer_from_a_worker_is_copied,
        a_writable_file_from_the_parent_is_copied,
        a_buffer_from_the_parent_is_mapped_with_or_without_seals,
        a_file_that_is_too_short_or_no_file_at_all_is_an_error,
        a_fork_inside_build_cannot_reach_the_result,
        an_impossible_size_is_an_error,
        shared_memory_over_the_limit_on_file_size_is_an_error,
        a_buffer_from_a_forked_task_takes_no_file,
        elsewhere_a_buffer_is_plain_bytes,
    ]
}
