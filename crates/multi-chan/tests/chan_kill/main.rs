//! `Chan` between processes that are killed and stopped at random points.
//!
//! `CHAN_KILLS` sets the number of kills in each case.

mod child;
mod traffic;

use std::process::ExitCode;
use std::time::Duration;

use child::Child;
use multi_proc::{Chan, TrySendError};
use multi_testkit::{Suite, cases};
use traffic::{SENDERS, Traffic};

fn main() -> ExitCode {
    let cases = cases![
        killed_senders_lose_nothing_that_they_sent,
        killed_receivers_lose_at_most_one_message_each,
        kills_on_both_sides_of_a_tiny_ring_hang_nobody,
        stopped_users_carry_on_where_they_were,
        a_sender_stopped_in_its_turn_keeps_it_and_hangs_no_bounded_call,
        a_child_that_closed_its_descriptors_can_still_send,
        a_thousand_channels_share_one_descriptor_and_leave_none,
    ];
    let limit = Duration::from_secs(60) + Duration::from_millis(60) * kills();
    let cases = cases.into_iter().map(|case| case.timeout(limit));
    Suite::new().cases(cases).run()
}

fn kills() -> u32 {
    std::env::var("CHAN_KILLS").map_or(200, |text| text.parse().expect("CHAN_KILLS is a count"))
}

/// Short messages, and some that are long enough to go straight into the ring.
fn mixed(number: usize) -> usize {
    [0, 13, 900, 5000, 40_001][number % 5]
}

fn pause() {
    std::thread::sleep(Duration::from_micros(fastrand::u64(..200)));
}

/// Kills and replaces senders and receivers as `pick_sender` says. Gives the receivers' deaths and
/// the messages lost.
fn massacre(traffic: &Traffic, pick_sender: fn() -> bool) -> (usize, usize) {
    let mut senders: Vec<_> = (0..SENDERS).map(|it| traffic.sender(it)).collect();
    let mut receivers = vec![traffic.receiver(), traffic.receiver()];
    let mut dead_receivers = 0;
    for _ in 0..kills() {
        pause();
        let zombie = if pick_sender() {
            let at = fastrand::usize(..SENDERS);
            senders[at].kill();
            std::mem::replace(&mut senders[at], traffic.sender(at))
        } else {
            let at = fastrand::usize(..receivers.len());
            receivers[at].kill();
            dead_receivers += 1;
            std::mem::replace(&mut receivers[at], traffic.receiver())
        };
        // Half of the dead stay unreaped until the others have recovered.
        let _unreaped = fastrand::bool().then_some(zombie);
        traffic.expect_progress();
    }
    (
        dead_receivers,
        traffic.finish(senders.into_iter().chain(receivers)),
    )
}

fn killed_senders_lose_nothing_that_they_sent() {
    assert_eq!(massacre(&Traffic::new(1 << 20, mixed), || true), (0, 0));
}

fn killed_receivers_lose_at_most_one_message_each() {
    let (deaths, lost) = massacre(&Traffic::new(200_000, mixed), || false);
    assert!(lost <= deaths, "{deaths} deaths lost {lost} messages");
}

/// Here someone is always asleep, so kills also fall between a change and its wake-up.
fn kills_on_both_sides_of_a_tiny_ring_hang_nobody() {
    let (deaths, lost) = massacre(&Traffic::new(64, |number| number % 40), fastrand::bool);
    assert!(lost <= deaths, "{deaths} deaths lost {lost} messages");
}

fn stopped_users_carry_on_where_they_were() {
    let traffic = Traffic::new(200_000, mixed);
    let senders = (0..SENDERS).map(|it| traffic.sender(it));
    let children: Vec<_> = senders
        .chain([(); 2].map(|()| traffic.receiver()))
        .collect();
    for _ in 0..200 {
        let at = fastrand::usize(..children.len());
        children[at].stop();
        if at < SENDERS {
            // Long enough for the others to ask whether it is dead.
            std::thread::sleep(Duration::from_millis(4));
        } else {
            traffic.expect_progress();
        }
        children[at].resume();
        pause();
    }
    assert_eq!(traffic.finish(children), 0);
}

fn a_sender_stopped_in_its_turn_keeps_it_and_hangs_no_bounded_call() {
    let traffic = Traffic::new(4 << 20, |_| 1 << 20);
    let sender = traffic.sender(0);
    // The ring is emptied first, so only a held lock can refuse the message.
    let caught = (0..5000).any(|_| {
        sender.resume();
        pause();
        sender.stop();
        while traffic.chan.try_recv().is_ok() {}
        traffic.chan.try_send(&traffic.message(1)) == Err(TrySendError::Full)
    });
    assert!(caught, "the lock was never held against us");
    let waiter = traffic.sender(1);
    traffic.chan.close();
    waiter.join();
    sender.resume();
    sender.join();
}

fn a_child_that_closed_its_descriptors_can_still_send() {
    let traffic = Traffic::new(200_000, mixed);
    let careless = Child::fork(|| {
        for fd in 3..256 {
            // SAFETY: this child drops nothing that owns a descriptor.
            unsafe { libc::close(fd) };
        }
        traffic.send_all(0);
    });
    let receiver = traffic.receiver();
    traffic.expect_progress();
    let other = traffic.sender(1);
    for _ in 0..50 {
        careless.stop();
        std::thread::sleep(Duration::from_millis(4));
        careless.resume();
        traffic.expect_progress();
    }
    assert_eq!(traffic.finish([careless, other, receiver]), 0);
}

fn a_thousand_channels_share_one_descriptor_and_leave_none() {
    // SAFETY: `F_GETFD` only looks.
    let is_open = |fd: &i32| unsafe { libc::fcntl(*fd, libc::F_GETFD) } != -1;
    let open = || (0..2048).filter(is_open).count();
    let before = open();
    let channels: Vec<_> = (0..1000)
        .map(|_| Chan::<u8>::with_capacity(8).unwrap())
        .collect();
    assert_eq!(open(), before + 1);
    drop(channels);
    assert_eq!(open(), before);
}
