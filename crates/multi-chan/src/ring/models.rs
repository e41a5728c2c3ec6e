//! The real ring under loom. Sleeps never time out here, so a lost wake-up is a deadlock.

use loom::thread::{self, JoinHandle};

use super::*;
use crate::layout::WORD;

/// Checks `test` on a ring of 32 bytes: two frames of 8 bytes, or one of 16.
fn model(test: fn(&Arc<Ring>)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(2);
    builder.check(move || test(&Arc::new(Ring::new(8).unwrap())));
}

fn spawn<R: 'static>(ring: &Arc<Ring>, work: fn(&Arc<Ring>) -> R) -> JoinHandle<R> {
    let ring = ring.clone();
    thread::spawn(move || work(&ring))
}

fn push(ring: &Arc<Ring>, byte: u8, len: usize) -> Result<(), RingError> {
    ring.push(&vec![byte; len], &[], Wait::Forever)
}

/// The byte that the next frame is made of.
fn pop(ring: &Arc<Ring>) -> Result<u8, RingError> {
    let mut body = Vec::new();
    let mut bulk = Vec::new();
    match ring.pop_short() {
        Some((bytes, frame)) => body.extend(&bytes[..frame.body]),
        None => ring.pop(&mut body, &mut bulk, Wait::Forever)?.unwrap(),
    }
    body.extend(bulk);
    assert!(body.iter().all(|&byte| byte == body[0]), "torn: {body:?}");
    Ok(body[0])
}

#[test]
fn loom_a_push_wakes_a_receiver() {
    model(|ring| {
        let receiver = spawn(ring, pop);
        push(ring, 1, 8).unwrap();
        assert_eq!(receiver.join().unwrap(), Ok(1));
    });
}

#[test]
fn loom_a_short_push_wakes_a_receiver() {
    model(|ring| {
        ring.lock(Wait::Forever).unwrap().find_room(8).unwrap();
        let receiver = spawn(ring, pop);
        let (body, bulk) = (8, 0);
        if !ring.push_short([1; SHORT], Frame { body, bulk }) {
            assert!(ring.header().filled.is_slept_on());
            push(ring, 1, 8).unwrap();
        }
        assert_eq!(receiver.join().unwrap(), Ok(1));
    });
}

#[test]
fn loom_a_pop_wakes_a_sender_who_then_rewinds() {
    model(|ring| {
        push(ring, 1, 16).unwrap();
        let sender = spawn(ring, |ring| push(ring, 2, 16));
        assert_eq!([pop(ring), pop(ring)], [Ok(1), Ok(2)]);
        sender.join().unwrap().unwrap();
    });
}

#[test]
fn loom_a_close_wakes_a_sender() {
    model(|ring| {
        push(ring, 1, 16).unwrap();
        let sender = spawn(ring, |ring| push(ring, 2, 16));
        ring.close();
        assert_eq!(sender.join().unwrap(), Err(RingError::Closed));
    });
}

#[test]
fn loom_a_push_that_races_a_close_is_received_or_refused() {
    model(|ring| {
        let sender = spawn(ring, |ring| push(ring, 1, 8));
        let closer = spawn(ring, |ring| ring.close());
        assert_eq!(pop(ring), sender.join().unwrap().map(|()| 1));
        closer.join().unwrap();
    });
}

#[test]
fn loom_senders_wake_each_other_at_the_lock() {
    model(|ring| {
        let sender = spawn(ring, |ring| push(ring, 1, 8));
        push(ring, 2, 8).unwrap();
        sender.join().unwrap().unwrap();
        assert_eq!(pop(ring).unwrap() + pop(ring).unwrap(), 3);
    });
}

#[test]
fn loom_a_receiver_that_is_overtaken_discards_its_copy() {
    model(|ring| {
        push(ring, 1, 16).unwrap();
        let slow = spawn(ring, pop);
        let mut body = Vec::new();
        let first = ring
            .pop(&mut body, &mut Vec::new(), Wait::Never)
            .map(|_| body[0]);
        push(ring, 2, 16).unwrap();
        let slow = slow.join().unwrap().unwrap();
        assert_eq!(slow + first.or_else(|_| pop(ring)).unwrap(), 3);
    });
}

#[test]
fn loom_a_staged_frame_arrives_whole() {
    model(|ring| {
        let receiver = spawn(ring, pop);
        let staged = ring.stage(&[1; 8], Wait::Forever).unwrap().unwrap();
        assert_eq!(staged.publish(&[1; 8]), Ok(true));
        assert_eq!(receiver.join().unwrap(), Ok(1));
    });
}

/// A word of zeros is a frame without a body, so moving the tail sends two. Real pushes would
/// give the model too many interleavings.
#[test]
fn loom_two_frames_reach_two_receivers() {
    fn receive(ring: &Arc<Ring>) -> bool {
        let popped = ring.pop(&mut Vec::new(), &mut Vec::new(), Wait::Forever);
        popped.is_ok()
    }
    model(|ring| {
        let receivers = [spawn(ring, receive), spawn(ring, receive)];
        ring.tail().store(2 * WORD as u64, Release);
        ring.header().filled.notify();
        assert_eq!(receivers.map(|it| it.join().unwrap()), [true; 2]);
    });
}

#[test]
fn loom_room_for_two_frames_reaches_two_senders() {
    model(|ring| {
        push(ring, 1, 16).unwrap();
        let senders = [(); 2].map(|()| spawn(ring, |ring| push(ring, 2, 8)));
        assert_eq!(pop(ring), Ok(1));
        assert_eq!(senders.map(|it| it.join().unwrap()), [Ok(()); 2]);
    });
}

#[test]
fn loom_room_for_a_short_frame_is_not_lost_on_the_sender_of_a_long_one() {
    model(|ring| {
        push(ring, 1, 8).unwrap();
        push(ring, 2, 8).unwrap();
        let long = spawn(ring, |ring| push(ring, 3, 16));
        let short = spawn(ring, |ring| push(ring, 4, 8));
        assert_eq!(pop(ring), Ok(1));
        short.join().unwrap().unwrap();
        ring.close();
        assert_eq!(long.join().unwrap(), Err(RingError::Closed));
    });
}
