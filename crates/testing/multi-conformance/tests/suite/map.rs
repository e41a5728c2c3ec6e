//! `map` and `map_each`: order, streaming and the use of workers.

use crate::support::*;
use std::cell::Cell;
use std::rc::Rc;
use std::thread;

fn results_come_in_the_order_of_the_input(backend: impl Subject) {
    for (limit, len) in [(1, 100), (2, 1), (3, 2), (3, 20_000), (8, 4097)] {
        let results = backend
            .clone()
            .limit(limit)
            .map(0..len, |_, item| Ok(item * 2));
        assert!(
            results
                .into_iter()
                .map(Result::unwrap)
                .eq((0..len).map(|item| item * 2))
        );
    }
}

fn an_empty_input_gives_nothing(backend: impl Subject) {
    assert!(backend.map(0..0, |_, item| Ok(item)).is_empty());
    backend.map_each(
        0..0,
        |_, item| Ok(item),
        |_| panic!("an outcome of nothing"),
    );
}

fn good_results_are_kept_when_some_items_fail_or_panic(backend: impl Subject) {
    let results = backend.limit(1).map(0..4, |_, item| match item {
        1 => bail!(Code(1)),
        2 => panic!("boom"),
        _ => Ok(item),
    });
    let seen: Vec<_> = results
        .into_iter()
        .map(|it| it.map_err(|error| error.to_string()))
        .collect();
    assert_eq!(
        seen,
        [
            Ok(0),
            Err("task 1: code 1".into()),
            Err("task 2: panicked: boom".into()),
            Ok(3)
        ]
    );
}

fn n_copies_of_a_job_run_at_once_each_knowing_its_number(backend: impl Subject) {
    let barrier = Barrier::new(16);
    let results = backend.limit(16).map(0..16, |_, number| {
        barrier.wait();
        Ok(number)
    });
    assert_eq!(briefs(results), Vec::from_iter((0..16).map(Ok)));
}

fn without_a_limit_there_is_one_worker_for_each_core(backend: impl Subject) {
    let cores = thread::available_parallelism().unwrap().get();
    let gauge = Gauge::default();
    let results = backend.map(0..cores * 8, |_, item| {
        gauge.during(|| {
            gauge.peak.wait_for(cores);
            thread::sleep(Duration::from_millis(1));
        });
        Ok(item)
    });
    assert_eq!((results.len(), gauge.peak.get()), (cores * 8, cores));
}

fn workers_are_reused_and_no_item_runs_twice(backend: impl Subject) {
    thread_local!(static USED: Cell<bool> = const { Cell::new(false) });
    let (workers, runs) = (Counter::new(), Counter::new());
    let results = backend.limit(3).map(0..2000, |_, _| {
        if !USED.replace(true) {
            workers.increment();
        }
        Ok(runs.increment())
    });
    assert_eq!((results.len(), runs.get()), (2000, 2000));
    assert!(workers.get() <= 3, "{workers:?}");
}

fn items_may_borrow_and_own_and_need_no_serde(backend: impl Subject) {
    struct Item<'a>(&'a str, Box<usize>);
    let text = String::from("one three");
    let items = text.split(' ').map(|word| Item(word, Box::new(10)));
    assert_eq!(
        briefs(backend.map(items, |_, item| Ok(item.0.len() + *item.1))),
        [Ok(13), Ok(15)]
    );
}

fn the_iterator_and_each_stay_on_the_calling_thread(backend: impl Subject) {
    let (read, seen) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let (counter, caller) = (Rc::clone(&read), thread::current().id());
    let items = (0..500).inspect(move |_| counter.set(counter.get() + 1));
    backend.map_each(
        items,
        |_, item| Ok(item),
        |outcome| {
            assert_eq!(
                (thread::current().id(), outcome.result.unwrap()),
                (caller, outcome.index)
            );
            seen.set(seen.get() + 1);
        },
    );
    assert_eq!((read.get(), seen.get()), (500, 500));
}

fn a_wrong_size_hint_does_no_harm(backend: impl Subject) {
    struct Liar(std::ops::Range<usize>, usize);
    impl Iterator for Liar {
        type Item = usize;
        fn next(&mut self) -> Option<usize> {
            self.0.next()
        }
        fn size_hint(&self) -> (usize, Option<usize>) {
            (self.1, Some(self.1))
        }
    }
    for claim in [0, 1, 1000, 1 << 29, usize::MAX] {
        let results = backend.map(Liar(0..3, claim), |_, item| Ok(item));
        assert_eq!(briefs(results), [Ok(0), Ok(1), Ok(2)], "claim {claim}");
    }
}

fn the_input_ends_at_its_first_none(backend: impl Subject) {
    let mut calls = 0;
    let items = std::iter::from_fn(|| {
        calls += 1;
        (calls != 4).then_some(calls)
    });
    assert_eq!(
        briefs(backend.map(items, |_, item| Ok(item))),
        [Ok(1), Ok(2), Ok(3)]
    );
}

fn progress_is_reported_while_other_items_still_run(backend: impl Subject) {
    for slow in [0, 15, 29] {
        let reported = Counter::new();
        let work = |_: &Context, item| {
            reported.wait_for(if item == slow { 29 } else { 0 });
            Ok(item)
        };
        backend.clone().limit(2).map_each(0..30, work, |_| {
            reported.increment();
        });
        assert_eq!(reported.get(), 30);
    }
}

fn a_slow_item_holds_up_no_other(backend: impl Subject) {
    // Wherever it falls in a batch, the slow item ends only after every other has.
    for slow in [0, 1, 2500, 4998] {
        let ended = Counter::new();
        let results = backend.clone().limit(2).map(0..5000, |_, item| {
            if item == slow {
                ended.wait_for(4999);
            }
            Ok(ended.increment())
        });
        assert_eq!(brief(results[slow].clone()), Ok(5000));
    }
}

fn slow_items_after_many_quick_ones_spread_over_the_workers(backend: impl Subject) {
    let barrier = Barrier::new(4);
    let results = backend.limit(4).map(0..10_004, |_, item| {
        if item >= 10_000 {
            barrier.wait();
        }
        Ok(item)
    });
    assert!(results.iter().all(Result::is_ok));
}

fn one_worker_takes_the_items_in_order_however_the_input_stalls(backend: impl Subject) {
    let next = Counter::new();
    // Each stall lets the worker catch up, and leave a batch that is not yet full.
    let items = (0..20_000).inspect(|item| {
        if item % 500 == 499 {
            thread::sleep(std::time::Duration::from_millis(1));
        }
    });
    let turns = backend.limit(1).map(items, |_, _| Ok(next.increment() - 1));
    assert!(turns.into_iter().map(Result::unwrap).eq(0..20_000));
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        results_come_in_the_order_of_the_input,
        an_empty_input_gives_nothing,
        good_results_are_kept_when_some_items_fail_or_panic,
        n_copies_of_a_job_run_at_once_each_knowing_its_number,
        without_a_limit_there_is_one_worker_for_each_core,
        workers_are_reused_and_no_item_runs_twice,
        items_may_borrow_and_own_and_need_no_serde,
        the_iterator_and_each_stay_on_the_calling_thread,
        a_wrong_size_hint_does_no_harm,
        the_input_ends_at_its_first_none,
        progress_is_reported_while_other_items_still_run,
        a_slow_item_holds_up_no_other,
        one_worker_takes_the_items_in_order_however_the_input_stalls,
        slow_items_after_many_quick_ones_spread_over_the_workers,
    ]
}
