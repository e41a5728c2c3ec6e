//! When many threads wait for the same thing, each piece of work wakes one of them.
//!
//! The pieces come one by one, so that a thread which is woken in vain has time to sleep again.

use crate::support::*;
use multi_proc::Chan;
use nix::sys::resource::{UsageWho::RUSAGE_SELF, getrusage};
use std::{fs, sync, thread};

const WAITERS: usize = 300;
/// Besides the waiter, a piece of work wakes the thread that makes it and the one that runs it. A
/// waiter on a channel also wakes by itself now and then. Waking them all would cost about 150.
const MOST_SLEEPS_EACH: usize = 25;
const PAUSE: Duration = Duration::from_micros(500);

pub fn cases() -> Vec<Case> {
    let mut all = on_thread_backends![
        a_free_place_wakes_one_spawner,
        blocked_spawners_do_not_poll_and_a_cancellation_wakes_them_all,
        an_outcome_wakes_one_reader,
        an_item_wakes_one_idle_worker_of_a_stream,
    ];
    all.extend(multi_testkit::cases![
        a_message_wakes_one_receiver,
        room_for_a_message_wakes_one_sender,
    ]);
    all
}

/// How often the threads of this process have gone to sleep.
fn sleeps() -> usize {
    getrusage(RUSAGE_SELF).unwrap().voluntary_context_switches() as usize
}

fn wait_until_the_other_threads_sleep() {
    let runs = |task: &fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("stat"));
        stat.is_ok_and(|stat| stat.contains(") R "))
    };
    eventually("the other threads sleep", || {
        let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
        tasks.filter(runs).count() <= 1
    });
}

/// Calls `wait` on each of many threads, and then `release` once they have all blocked.
fn with_waiters(wait: impl Fn() + Sync, release: impl FnOnce()) {
    let arrived = Counter::new();
    thread::scope(|s| {
        for _ in 0..WAITERS {
            s.spawn(|| {
                arrived.increment();
                wait();
            });
        }
        arrived.wait_for(WAITERS);
        wait_until_the_other_threads_sleep();
        release();
    });
}

/// Calls `make_a_piece` once for each waiter.
#[track_caller]
fn assert_few_sleeps(mut make_a_piece: impl FnMut()) {
    let before = sleeps();
    for _ in 0..WAITERS {
        make_a_piece();
        thread::sleep(PAUSE);
    }
    let each = (sleeps() - before) / WAITERS;
    assert!(each <= MOST_SLEEPS_EACH, "{each} sleeps for each piece");
}

/// A task that ends when the case meets it at `barrier`.
fn meet(barrier: &sync::Barrier) -> anyhow::Result<usize> {
    barrier.wait();
    Ok(0)
}

fn a_free_place_wakes_one_spawner(backend: impl Threaded) {
    let barrier: &_ = Box::leak(Box::new(sync::Barrier::new(2)));
    let group = backend.limit(1).with_queue(0).group();
    let spawn = || group.spawn(|_| meet(barrier));
    with_waiters(spawn, || assert_few_sleeps(|| _ = barrier.wait()));
    assert_eq!(group.wait().unwrap().len(), WAITERS);
}

fn blocked_spawners_do_not_poll_and_a_cancellation_wakes_them_all(backend: impl Threaded) {
    let barrier: &_ = Box::leak(Box::new(sync::Barrier::new(2)));
    let group = backend.limit(1).with_queue(0).group();
    group.spawn(|_| meet(barrier));
    let mut count = 0;
    let count_and_cancel = || {
        let before = sleeps();
        thread::sleep(10 * MOMENT);
        count = sleeps() - before;
        group.context().cancel();
    };
    with_waiters(|| group.spawn(|_| Ok(0)), count_and_cancel);
    barrier.wait();
    assert!(count < WAITERS, "{count} sleeps while nothing happened");
    assert_eq!(group.wait().unwrap_err().cancelled(), WAITERS);
}

fn an_outcome_wakes_one_reader(backend: impl Threaded) {
    let barrier: &_ = Box::leak(Box::new(sync::Barrier::new(2)));
    let (group, taken) = (backend.limit(1).group(), Counter::new());
    (0..WAITERS).for_each(|_| group.spawn(|_| meet(barrier)));
    let read = || group.completed().for_each(|_| _ = taken.increment());
    with_waiters(read, || assert_few_sleeps(|| _ = barrier.wait()));
    assert_eq!(taken.get(), WAITERS);
}

fn an_item_wakes_one_idle_worker_of_a_stream(backend: impl Threaded) {
    let all_have_started = sync::Barrier::new(WAITERS);
    let task = |_: &Context, must_meet| match must_meet {
        true => meet(&all_have_started),
        false => Ok(0),
    };
    let (sender, items) = sync::mpsc::channel();
    backend.limit(WAITERS).stream(items, task, |mut outcomes| {
        // The second time it shows that a burst wakes as many idle workers as it has items.
        for _ in 0..2 {
            (0..WAITERS).for_each(|_| sender.send(true).unwrap());
            assert_eq!(outcomes.by_ref().take(WAITERS).count(), WAITERS);
            wait_until_the_other_threads_sleep();
        }
        assert_few_sleeps(|| {
            sender.send(false).unwrap();
            outcomes.next().unwrap().result.unwrap();
        });
        drop(sender);
    });
}

fn a_message_wakes_one_receiver() {
    let chan = Chan::<u8>::new().unwrap();
    let receive = || assert_eq!(chan.recv(), Ok(1));
    with_waiters(receive, || assert_few_sleeps(|| chan.send(&1).unwrap()));
}

fn room_for_a_message_wakes_one_sender() {
    let chan = Chan::<u8>::with_capacity(8).unwrap();
    while chan.try_send(&1).is_ok() {}
    let receive = || assert_eq!(chan.recv(), Ok(1));
    with_waiters(|| chan.send(&1).unwrap(), || assert_few_sleeps(receive));
}
