//! A sendable channel works as any other, however often its descriptor arrives.

use std::os::fd::AsFd;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use multi_chan::Chan;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use multi_wire::attach::Attachment;
use multi_wire::{Descriptor, SharedBytes};
use serde_bytes::ByteBuf;

use crate::link::{Link, Message, assert_says, open_descriptors};

const _: fn() = || {
    fn has_auto_traits<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    has_auto_traits::<(Chan<*const u8>, SharedBytes, Descriptor)>();
};

const ROUNDS: u32 = 300;

/// Keeps every handle that it gets, and sends on each.
pub fn worker() {
    let link = Link::to_parent();
    let before = open_descriptors();
    let mut handles: Vec<Chan<u32>> = Vec::new();
    for round in 0..ROUNDS {
        handles.push(link.recv());
        handles[round as usize].send(&round).unwrap();
        link.send(&handles[0]);
    }
    assert_eq!(open_descriptors(), before + 1);
    handles[0].close();
}

fn a_channel_takes_one_descriptor_however_often_it_arrives() {
    let (link, mut worker) = Link::to_worker("chan-worker");
    let before = open_descriptors();
    let chan = Chan::<u32>::sendable(64).unwrap();
    for round in 0..ROUNDS {
        link.send(&chan);
        assert_eq!(link.recv::<Chan<u32>>().recv(), Ok(round));
        assert_eq!(open_descriptors(), before + 1);
    }
    assert_eq!(chan.iter().count(), 0);
    assert!(worker.wait().unwrap().success());
    drop(chan);
    assert_eq!(open_descriptors(), before);
}

/// Long enough to copy that another sender sleeps, and then asks whether this one lives.
const LONG: usize = if cfg!(debug_assertions) { 1 } else { 8 } << 20;
const FLOODS: u8 = 8;

/// Sends long messages while another thread closes copies of the channel's descriptor.
pub fn flood() {
    let message = Link::to_parent().recv_message();
    let (chan, id): (Chan<ByteBuf>, u8) = message.decode().unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|s| {
        s.spawn(|| {
            while !done.load(Relaxed) {
                let copy = message.attachments[0].as_fd().try_clone_to_owned().unwrap();
                drop(Attachment::from(copy));
            }
        });
        let sent = (0..FLOODS).try_for_each(|_| chan.send(&vec![id; LONG].into()));
        done.store(true, Relaxed);
        sent.unwrap();
    });
}

fn closing_a_copy_never_makes_a_sender_look_dead() {
    let chan = Chan::<ByteBuf>::sendable(5 * LONG).unwrap();
    let workers = [1u8, 2].map(|id| {
        let (link, worker) = Link::to_worker("chan-flood");
        link.send(&(&chan, id));
        (link, worker)
    });
    for _ in 0..2 * FLOODS {
        let bytes = chan.recv().unwrap();
        assert!(
            bytes.len() == LONG && bytes[1..] == bytes[..LONG - 1],
            "torn"
        );
    }
    for (_, mut worker) in workers {
        assert!(worker.wait().unwrap().success());
    }
}

fn a_killed_sender_holds_up_nobody() {
    let chan = Chan::<ByteBuf>::sendable(10 * LONG).unwrap();
    let (link, mut worker) = Link::to_worker("chan-flood");
    link.send(&(&chan, 1u8));
    chan.recv().unwrap();
    worker.kill().unwrap();
    chan.send(&ByteBuf::new()).unwrap();
    assert!(
        chan.iter()
            .take_while(|it| !it.is_empty())
            .all(|it| it.len() == LONG)
    );
    worker.wait().unwrap();
}

fn a_forked_process_uses_the_handle_that_it_inherits() {
    let chan = Chan::sendable(64).unwrap();
    chan.send(&0u8).unwrap();
    let results = Processes::new().map([1], |_, n| Ok(chan.send(&n)?));
    assert!(results[0].is_ok());
    assert_eq!([chan.recv(), chan.recv()], [Ok(0), Ok(1)]);
}

fn any_other_channel_or_place_is_an_error() {
    assert_says(
        Message::encode(&Chan::<u8>::new().unwrap()),
        "Chan::sendable",
    );
    let sendable = Chan::<u8>::sendable(8).unwrap();
    assert_says(serde_json::to_string(&sendable), "`Pool` task");
    assert_says(Chan::new().unwrap().send(&sendable), "`Pool` task");
    assert_says(Chan::<u8>::sendable(0), "capacity");
}

fn a_file_that_is_too_short_is_an_error() {
    let mut message = Message::encode(&Chan::<u8>::sendable(1 << 20).unwrap()).unwrap();
    message.attachments = Message::encode(&Chan::<u8>::sendable(8).unwrap())
        .unwrap()
        .attachments;
    assert_says(message.decode::<Chan<u8>>(), "cannot map");
}

pub fn cases() -> Vec<Case> {
    cases![
        a_channel_takes_one_descriptor_however_often_it_arrives,
        closing_a_copy_never_makes_a_sender_look_dead,
        a_killed_sender_holds_up_nobody,
        a_forked_process_uses_the_handle_that_it_inherits,
        any_other_channel_or_place_is_an_error,
        a_file_that_is_too_short_is_an_error,
    ]
}
