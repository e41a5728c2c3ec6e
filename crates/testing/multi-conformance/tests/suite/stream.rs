//! `stream`: order, and input that is live.

use crate::mappers::*;
use crate::support::*;
use std::sync::mpsc;
use std::{iter, thread};

fn outcomes_come_in_the_order_of_the_input(mapper: impl Mapper) {
    let uneven = |_: &Context, number: usize| {
        if number.is_multiple_of(997) {
            thread::sleep(Duration::from_millis(3));
        }
        Ok(number)
    };
    for (limit, len) in [(2, 0), (2, 1), (1, 100), (3, 20_000), (8, 4097)] {
        let mapper = mapper.clone().limit(limit);
        mapper.stream(0..len, uneven, |mut done| {
            assert!(done.by_ref().map(value).eq(0..len), "{limit}, {len}");
            assert!(done.next().is_none());
        });
    }
}

fn a_failure_keeps_its_place_and_the_stream_goes_on(mapper: impl Mapper) {
    let task = |context: &Context, number| match number {
        1 => bail!("no"),
        2 => panic!("boom"),
        _ => echo(context, number),
    };
    let text = |it: Outcome<usize>| it.result.map_err(|error| error.to_string());
    let seen = mapper.stream(0..4, task, |done| Vec::from_iter(done.map(text)));
    let failed = |text: &str| Err(text.to_owned());
    let (first, second) = (failed("task 1: no"), failed("task 2: panicked: boom"));
    assert_eq!(seen, [Ok(0), first, second, Ok(3)]);
}

fn the_input_ends_at_its_first_none(mapper: impl Mapper) {
    let mut calls = 0;
    let items = iter::from_fn(|| {
        calls += 1;
        (calls != 4).then_some(calls - 1)
    });
    mapper.stream(items, echo, |done| assert!(done.map(value).eq(0..3)));
    assert_eq!(calls, 4);
}

fn no_more_than_the_limit_run_at_once_and_items_may_borrow(backend: impl Subject) {
    let (gauge, text) = (Gauge::default(), "a bb ccc ".repeat(8));
    let task = |_: &Context, word: &str| {
        gauge.during(|| gauge.peak.wait_for(3));
        Ok(word.len())
    };
    let sum: usize = (backend.limit(3)).stream(text.split_whitespace(), task, |done| {
        done.map(|it| it.result.unwrap()).sum()
    });
    assert_eq!((sum, gauge.peak.get()), (48, 3));
}

/// Returns its number. If that is `slow`, it first waits for the tally.
fn held_back(_: &Context, (go, (number, slow)): (Tally, (usize, usize))) -> anyhow::Result<usize> {
    go.wait_for(usize::from(number == slow));
    Ok(number)
}

fn unordered_lets_every_other_item_pass_a_slow_one(mapper: impl Mapper) {
    for slow in [0, 1, 1500, 2999] {
        let go = Tally::new();
        let items = go.with((0..3000).zip(iter::repeat(slow)));
        mapper.clone().limit(2).stream(items, held_back, |done| {
            let mut done = done.unordered().map(value);
            let mut others = Vec::from_iter(done.by_ref().take(2999));
            others.sort_unstable();
            assert!(others.into_iter().eq((0..3000).filter(|&it| it != slow)));
            go.add();
            assert_eq!(Vec::from_iter(done), [slow]);
        });
    }
}

fn unordered_may_come_midway(mapper: impl Mapper) {
    let go = Tally::new();
    let items = go.with((0..100).zip(iter::repeat(10)));
    mapper.limit(3).stream(items, held_back, |mut done| {
        assert!(done.by_ref().take(10).map(value).eq(0..10));
        let mut done = done.unordered().map(value);
        let mut others = Vec::from_iter(done.by_ref().take(89));
        others.sort_unstable();
        assert!(others.into_iter().eq(11..100));
        go.add();
        assert_eq!(Vec::from_iter(done), [10]);
    });
}

fn an_outcome_does_not_wait_for_a_slow_item_behind_it(mapper: impl Mapper) {
    // By then items go in batches, and the one worker is stuck in the middle of one.
    let go = Tally::new();
    let items = go.with((0..3000).zip(iter::repeat(2501)));
    mapper.limit(1).stream(items, held_back, |mut done| {
        assert!(done.by_ref().take(2501).map(value).eq(0..2501));
        go.add();
        assert!(done.map(value).eq(2501..3000));
    });
}

fn map_each_starts_an_item_as_soon_as_it_is_read(mapper: impl Mapper) {
    let task = |_: &Context, (started, number): (Tally, usize)| {
        started.add();
        Ok(number)
    };
    for _ in 0..10 {
        let started = Tally::new();
        // One window's worth. After that, `Processes` may gather items for one fork.
        let items = started.with((0..8).inspect(|&number| started.wait_for(number)));
        let mut seen = Vec::new();
        (mapper.clone().limit(2)).map_each(items, task, |it| seen.push(value(it)));
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..8));
    }
}

fn map_each_hands_over_between_reads_though_it_could_read_on(mapper: impl Mapper) {
    let seen = Counter::new();
    let items = (0..).take_while(|_| {
        thread::sleep(Duration::from_millis(1));
        seen.get() < 5
    });
    (mapper.read_ahead(usize::MAX)).map_each(items, echo, |_| _ = seen.increment());
    assert!(seen.get() >= 5);
}

fn each_item_may_wait_for_the_outcome_before_it(mapper: impl Mapper) {
    for read_ahead in [1, 1000] {
        let (send, items) = mpsc::sync_channel(0);
        let mapper = mapper.clone().limit(1).read_ahead(read_ahead);
        mapper.stream(items.into_iter(), echo, |mut done| {
            for number in 0..2000 {
                send.send(number).unwrap();
                assert_eq!(done.next().map(value), Some(number));
            }
            drop(send);
            assert!(done.next().is_none());
        });
    }
}

fn an_input_may_come_in_bursts_of_any_size(mapper: impl Mapper) {
    let (send, items) = mpsc::channel();
    mapper.limit(3).stream(items.into_iter(), echo, |mut done| {
        let mut sent = 0;
        for burst in [20_000, 1, 1, 2, 777, 1, 5000, 3].repeat(2) {
            let numbers = sent..sent + burst;
            numbers.clone().for_each(|it| send.send(it).unwrap());
            assert!(done.by_ref().take(burst).map(value).eq(numbers));
            sent += burst;
        }
        drop(send);
        assert!(done.next().is_none());
    });
}

#[cfg(target_os = "linux")]
fn a_stream_that_waits_for_input_does_not_poll(mapper: impl Mapper) {
    use nix::sys::resource::{UsageWho::RUSAGE_SELF, getrusage};
    let sleeps = || getrusage(RUSAGE_SELF).unwrap().voluntary_context_switches();
    let pause = |number: &usize| {
        if *number == 100 {
            eventually("no other thread wakes for a while", || {
                let before = sleeps();
                thread::sleep(Duration::from_millis(1100));
                sleeps() - before <= 1
            });
        }
    };
    (mapper.limit(2)).stream((0..101).inspect(pause), echo, |done| {
        assert!(done.map(value).eq(0..101));
    });
}

fn a_fork_may_follow_a_stream_at_once(backend: impl Threaded) {
    for _ in 0..20 {
        assert_eq!(backend.stream(0..3, echo, |done| done.count()), 3);
        assert_eq!(briefs(Processes::new().map(0..1, echo)), [Ok(0)]);
    }
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_mapper![
        outcomes_come_in_the_order_of_the_input,
        a_failure_keeps_its_place_and_the_stream_goes_on,
        the_input_ends_at_its_first_none,
        unordered_lets_every_other_item_pass_a_slow_one,
        unordered_may_come_midway,
        an_outcome_does_not_wait_for_a_slow_item_behind_it,
        map_each_starts_an_item_as_soon_as_it_is_read,
        map_each_hands_over_between_reads_though_it_could_read_on,
    ];
    cases.extend(on_live_mappers![
        each_item_may_wait_for_the_outcome_before_it,
        an_input_may_come_in_bursts_of_any_size,
    ]);
    #[cfg(target_os = "linux")]
    cases.extend(on_live_mappers![
        a_stream_that_waits_for_input_does_not_poll
    ]);
    cases.extend(on_every_backend![
        no_more_than_the_limit_run_at_once_and_items_may_borrow
    ]);
    cases.extend(on_thread_backends![a_fork_may_follow_a_stream_at_once]);
    cases
}
