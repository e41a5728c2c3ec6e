//! How many items `stream` and `map_each` hold at a time.

use crate::mappers::*;
use crate::support::*;
use multi_core::catch;
use multi_wire::Descriptor;
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use std::cell::OnceCell;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::thread;

/// The most items that were read and not handed over, in `map_each` and then in `stream`.
fn most_held<A: Item>(
    mapper: &impl Mapper,
    items: impl Iterator<Item = A> + Clone + Send,
    task: Task<A>,
) -> usize {
    let most = [false, true].map(|streams| {
        let (read, mut seen, mut most) = (Counter::new(), 0, 0);
        let items = items.clone().inspect(|_| _ = read.increment());
        let each = |outcome: Outcome<usize>| {
            outcome.result.unwrap();
            // A stream's outcome has left the window by now.
            most = most.max(read.get() - seen - usize::from(streams));
            seen += 1;
        };
        match streams {
            true => mapper.stream(items, task, |done| done.for_each(each)),
            false => mapper.map_each(items, task, each),
        }
        assert_eq!(seen, read.get());
        most
    });
    most[0].max(most[1])
}

fn it_is_a_hard_cap_even_for_quick_items(mapper: impl Mapper) {
    for (read_ahead, len) in [(2, 200), (5, 500), (100, 2000)] {
        let mapper = mapper.clone().limit(2).read_ahead(read_ahead);
        let most = most_held(&mapper, 0..len, echo);
        assert!(most <= read_ahead, "{most} of {read_ahead}");
    }
}

fn it_never_leaves_a_worker_without_an_item(mapper: impl Mapper) {
    let meet = |_: &Context, (running, number): (Tally, usize)| {
        running.add();
        running.wait_for(4);
        Ok(number)
    };
    let (mapper, first, second) = (mapper.limit(4).read_ahead(1), Tally::new(), Tally::new());
    mapper.map_each(first.with(0..8), meet, |it| _ = value(it));
    mapper.stream(second.with(0..8), meet, |done| {
        assert!(done.map(value).eq(0..8))
    });
}

fn zero_is_refused(mapper: impl Mapper) {
    let result = catch(|| mapper.read_ahead(0).map_each(0..1, echo, drop));
    Check::new().err(&result, "read_ahead(0) would never read an item");
}

/// The first item waits for the rest of the window, and returns how many items ran meanwhile.
fn behind_a_slow_first_item(mapper: &impl Mapper, window: usize) -> usize {
    let task = |_: &Context, (ran, (number, window)): (Tally, (usize, usize))| {
        ran.add();
        if number == 0 {
            ran.wait_for(window);
            thread::sleep(5 * MOMENT);
        }
        Ok(ran.get())
    };
    let ran = Tally::new();
    let items = ran.with((0..).zip(std::iter::repeat(window)));
    mapper.stream(items, task, |mut done| done.next().unwrap().result.unwrap())
}

fn a_slow_first_item_lets_the_window_fill_and_no_more(mapper: impl Mapper) {
    let mapper = mapper.limit(2);
    assert_eq!(behind_a_slow_first_item(&mapper, 8), 8);
    assert_eq!(behind_a_slow_first_item(&mapper.read_ahead(50), 50), 50);
}

/// The time from the read of an empty item to its outcome.
fn round_trip(mapper: &impl Mapper) -> Duration {
    let (read, mut time) = (OnceCell::new(), Duration::ZERO);
    let item = (0..1).inspect(|_| _ = read.set(Instant::now()));
    mapper.map_each(item, echo, |_| time = read.get().unwrap().elapsed());
    time
}

fn large_slow_items_are_held_only_a_few_for_each_worker(mapper: impl Mapper) {
    // An item is slow only beside what it costs to hand over, and a fork can take a `MOMENT`.
    let mut trips = [(); 3].map(|()| round_trip(&mapper));
    trips.sort();
    let pause = MOMENT.max(10 * trips[1]);
    let blocks = (0..40).map(|_| ("x".repeat(1 << 20), pause));
    let task = |_: &Context, (block, pause): (String, Duration)| {
        thread::sleep(pause);
        Ok(block.len())
    };
    let most = most_held(&mapper.limit(2), blocks, task);
    assert!(most <= 16, "{most}");
}

fn outcomes_that_leave_in_a_rush_do_not_make_slow_items_look_quick(mapper: impl Mapper) {
    // Every eighth item holds the next seven back.
    let task = |_: &Context, number: usize| {
        thread::sleep(MOMENT * if number.is_multiple_of(8) { 8 } else { 1 });
        Ok(number)
    };
    let most = most_held(&mapper.limit(2), 0..32, task);
    assert!(most <= 8, "{most}");
}

fn quick_items_with_a_destructor_are_held_to_512(mapper: impl Mapper) {
    let items = (0..20_000_usize).map(Box::new);
    let most = most_held(&mapper.limit(2), items, |_, number| Ok(*number));
    assert!(most <= 512, "{most}");
}

fn open_files_do_not_run_out(mapper: impl Mapper) {
    setrlimit(RLIMIT_NOFILE, 1024, getrlimit(RLIMIT_NOFILE).unwrap().1).unwrap();
    let open = |_| Descriptor::from(OwnedFd::from(File::open("/dev/null").unwrap()));
    let task = |_: &Context, file: Descriptor| {
        thread::sleep(Duration::from_millis(1));
        Ok(File::from(OwnedFd::from(file)).metadata()?.len() as usize)
    };
    assert!(most_held(&mapper.limit(4), (0..1500).map(open), task) < 1000);
}

fn a_map_of_open_files_does_not_run_out_either(backend: impl Threaded) {
    setrlimit(RLIMIT_NOFILE, 1024, getrlimit(RLIMIT_NOFILE).unwrap().1).unwrap();
    let files = (0..3000).map(|_| File::open("/dev/null"));
    let results = backend.limit(4).map(files, |_, file| {
        thread::sleep(Duration::from_millis(1));
        Ok(file?.metadata()?.len() as usize)
    });
    assert_eq!(briefs(results), [Ok(0); 3000]);
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_mapper![
        it_is_a_hard_cap_even_for_quick_items,
        it_never_leaves_a_worker_without_an_item,
        zero_is_refused,
        a_slow_first_item_lets_the_window_fill_and_no_more,
        open_files_do_not_run_out,
    ];
    let paced = on_every_mapper![large_slow_items_are_held_only_a_few_for_each_worker];
    cases.extend(
        paced
            .into_iter()
            .map(|it| it.timeout(Duration::from_secs(120))),
    );
    // A fork costs more than a hand-over elsewhere, so on `Processes` the window grows sooner.
    cases.extend(on_live_mappers![
        outcomes_that_leave_in_a_rush_do_not_make_slow_items_look_quick,
        quick_items_with_a_destructor_are_held_to_512,
    ]);
    cases.extend(on_thread_backends![
        a_map_of_open_files_does_not_run_out_either
    ]);
    cases
}
