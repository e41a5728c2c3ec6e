//! `stream`: cancellation, leaving early, and panics of the caller's code.

use crate::mappers::*;
use crate::support::*;
use ErrorKind::{Cancelled, Failed, TimedOut};
use multi_core::{Stream, catch};
use std::sync::{Arc, mpsc};
use std::{iter, mem, thread};

/// Checks that the indexes have no gap, and returns the last outcome.
fn last(done: Stream<'_, usize>) -> (usize, Result<usize, ErrorKind>) {
    let checked = (done.enumerate()).inspect(|(place, it)| assert_eq!(*place, it.index));
    placed(checked.last().expect("it has no outcome").1)
}

fn a_timeout_ends_an_endless_input_and_is_the_last_outcome(mapper: impl Mapper) {
    let items = (0..).filter(|number| number % 2 == 0);
    let mapper = mapper.timeout(Duration::from_millis(200));
    assert_eq!(mapper.stream(items, echo, last).1, Err(TimedOut));
}

fn after_a_cancellation_it_ends_at_the_next_unread_index(mapper: impl Mapper) {
    for at in [0, 1, 7, 5000] {
        let (parent, mut read) = (Context::new(), 0);
        let items = (0..).filter(|_| true).inspect(|&number| {
            read += 1;
            if number == at {
                parent.cancel();
            }
        });
        let (index, result) = mapper.clone().parent(&parent).stream(items, echo, last);
        assert_eq!((read, result), (at + 1, Err(Cancelled)));
        // The read that was in progress may come too late to count.
        assert!([at, at + 1].contains(&index), "{at}: {index}");
    }
}

fn under_a_cancelled_parent_nothing_is_read_and_it_says_so(mapper: impl Mapper) {
    let (parent, mut read) = (Context::new(), 0);
    parent.cancel();
    let items = (0..3).inspect(|_| read += 1);
    let outcome = mapper.parent(&parent).stream(items, echo, last);
    assert_eq!((outcome, read), ((0, Err(Cancelled)), 0));
}

fn an_unordered_stream_that_is_cut_short_says_so_last(mapper: impl Mapper) {
    let parent = Context::new();
    mapper.parent(&parent).stream(0.., echo, |done| {
        let mut done = done.unordered().map(placed);
        let mut seen = Vec::from_iter(done.by_ref().take(1000));
        parent.cancel();
        seen.extend(done);
        assert_eq!(seen.last(), Some(&(seen.len() - 1, Err(Cancelled))));
        seen.sort_by_key(|it| it.0);
        assert!(seen.iter().map(|it| it.0).eq(0..seen.len()));
    });
}

fn a_task_timeout_costs_only_its_item(mapper: impl Mapper) {
    let task = |context: &Context, number| match number {
        1 => give_up(context),
        _ => Ok(number),
    };
    let mapper = mapper.limit(1).task_timeout(MOMENT);
    let seen = mapper.stream(0..3, task, |done| Vec::from_iter(done.map(placed)));
    assert_eq!(seen, [(0, Ok(0)), (1, Err(TimedOut)), (2, Ok(2))]);
}

fn first_error_cuts_it_short_and_the_end_names_the_cause(backend: impl Subject) {
    let task = |_: &Context, number| match number {
        50 => bail!(Code(50)),
        _ => Ok(number),
    };
    let backend = backend.limit(1).until(Until::FirstError);
    let results = backend.stream(0.., task, |done| Vec::from_iter(done.map(|it| it.result)));
    let check = Check::new();
    check.err(results.last().unwrap(), "cancelled: task 50: code 50");
    let results = briefs(results);
    check.equal(&results[49..52], [Ok(49), Err(Failed), Err(Cancelled)]);
}

/// Items 1 and 2 count their start, and a while after their cancellation their end. So the tally
/// is 4 only if they were waited for.
fn linger(context: &Context, (tally, number): (Tally, usize)) -> anyhow::Result<usize> {
    match number {
        0 => tally.wait_for(2),
        1 | 2 => {
            tally.add();
            context.wait();
            thread::sleep(MOMENT);
            tally.add();
        }
        _ => {}
    }
    Ok(number)
}

#[allow(clippy::forget_non_drop)]
fn the_rest_is_cancelled_and_waited_for_however_the_body_leaves(mapper: impl Mapper) {
    let ways: [fn(Stream<'_, usize>); 3] =
        [|_| (), |done| mem::forget(done), |_| panic!("in the body")];
    for (way, leave) in ways.into_iter().enumerate() {
        let (tally, mapper) = (Tally::new(), mapper.clone().limit(3));
        let result = catch(|| {
            mapper.stream(tally.with(0..), linger, |mut done| {
                assert_eq!(done.next().map(value), Some(0));
                leave(done);
            });
        });
        let panic = result.err().map(|error| error.to_string());
        let expected = (way == 2).then(|| "panicked: in the body".to_owned());
        assert_eq!((tally.get(), panic), (4, expected));
    }
}

fn a_body_may_take_nothing(mapper: impl Mapper) {
    assert_eq!(mapper.stream(0.., echo, |_| 7), 7);
}

fn a_panic_of_the_input_is_raised_once_the_tasks_have_ended(mapper: impl Mapper) {
    let (tally, mut reached_the_end) = (Tally::new(), false);
    let numbers = (1..).inspect(|&number| {
        if number == 3 {
            tally.wait_for(2);
            panic!("in the input");
        }
    });
    let result = catch(|| {
        mapper.limit(3).stream(tally.with(numbers), linger, |done| {
            done.for_each(drop);
            reached_the_end = true;
        });
    });
    let check = Check::new();
    check.equal((tally.get(), reached_the_end), (4, false));
    check.err(&result, "in the input");
}

fn a_panic_of_the_input_is_raised_though_the_body_has_left(mapper: impl Mapper) {
    let items = (0..).inspect(|&number| assert!(number < 1, "in the input"));
    let task = |context: &Context, _: usize| give_up(context);
    let result = catch(|| (mapper.limit(2)).stream(items, task, |mut done| drop(done.next())));
    Check::new().err(&result, "in the input");
}

fn a_cancellation_ends_the_iterator_at_once_and_the_call_after_the_read(mapper: impl Mapper) {
    let (parent, reading, ended, returned) =
        (Context::new(), Flag::new(), Flag::new(), Flag::new());
    let items = (0..1).chain(iter::once_with(|| {
        reading.set();
        ended.wait();
        thread::sleep(MOMENT);
        returned.set();
        1
    }));
    thread::scope(|scope| {
        mapper.parent(&parent).stream(items, echo, |mut done| {
            assert_eq!(done.next().map(value), Some(0));
            reading.wait();
            scope.spawn(|| {
                thread::sleep(MOMENT);
                parent.cancel();
            });
            assert_eq!(Vec::from_iter(done.map(placed)), [(1, Err(Cancelled))]);
            ended.set();
        });
        assert!(returned.is_set());
    });
}

fn every_item_that_was_read_is_dropped(backend: impl Subject) {
    for taken in [0, 1, 3000] {
        let capture = Arc::new(());
        let items = iter::repeat_with(|| Arc::clone(&capture));
        backend.stream(items, |_, _| Ok(0), |done| done.take(taken).count());
        assert_eq!(Arc::strong_count(&capture), 1);
    }
}

/// Goes back to the input when it is dropped.
struct Buffer(mpsc::Sender<()>);

impl Drop for Buffer {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

fn values_that_are_left_are_dropped_so_that_a_read_can_end(backend: impl Backend<Buffer>) {
    let ((give_back, free), read) = (mpsc::channel(), Counter::new());
    (0..3).for_each(|_| give_back.send(()).unwrap());
    let items = iter::repeat_with(|| read.increment())
        .zip(free)
        .map(|_| Buffer(give_back.clone()));
    // The body leaves while the fourth read waits for a buffer.
    (backend.limit(2)).stream(
        items,
        |_, buffer| Ok(buffer),
        |_| {
            read.wait_for(4);
            thread::sleep(MOMENT);
        },
    );
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_mapper![
        a_timeout_ends_an_endless_input_and_is_the_last_outcome,
        after_a_cancellation_it_ends_at_the_next_unread_index,
        under_a_cancelled_parent_nothing_is_read_and_it_says_so,
        an_unordered_stream_that_is_cut_short_says_so_last,
        a_task_timeout_costs_only_its_item,
        the_rest_is_cancelled_and_waited_for_however_the_body_leaves,
        a_body_may_take_nothing,
        a_panic_of_the_input_is_raised_once_the_tasks_have_ended,
        a_panic_of_the_input_is_raised_though_the_body_has_left,
    ];
    cases.extend(on_live_mappers![
        a_cancellation_ends_the_iterator_at_once_and_the_call_after_the_read
    ]);
    cases.extend(on_every_backend![
        first_error_cuts_it_short_and_the_end_names_the_cause,
        every_item_that_was_read_is_dropped,
    ]);
    cases.extend(on_thread_backends![
        values_that_are_left_are_dropped_so_that_a_read_can_end
    ]);
    cases
}
