//! Tasks that write at random into the memory that their worker shares with its parent.

use crate::support::die_of;
use crate::way::{Kind, Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use std::ops::Range;

const ROUNDS: u64 = 12;

fn mappings(rights: &str) -> Vec<Range<usize>> {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let address = |text| usize::from_str_radix(text, 16).unwrap();
    let ranges = maps.lines().filter(|line| line.contains(rights));
    let ranges = ranges.map(|line| line.split_once(' ').unwrap().0.split_once('-').unwrap());
    Vec::from_iter(ranges.map(|(start, end)| address(start)..address(end)))
}

/// Overwrites all of that memory, or some of its first bytes, where the words are that matter.
fn scribble(seed: u64) {
    let (mut rng, shared) = (fastrand::Rng::with_seed(seed), mappings(" rw-s "));
    assert!(!shared.is_empty());
    for range in shared {
        let start = std::ptr::with_exposed_provenance_mut::<u8>(range.start);
        // SAFETY: the range is mapped for writing, and the library expects any bytes in it.
        unsafe {
            match seed % 6 {
                0 => start.write_bytes(0, range.len()),
                1 => start.write_bytes(0xff, range.len()),
                _ => (0..400).for_each(|_| start.add(rng.usize(..4096)).write_volatile(rng.u8(..))),
            }
        }
    }
}

/// With a seed it scribbles. For half of the seeds it then dies.
fn task(_: &Context, (number, seed): (u32, Option<u64>)) -> anyhow::Result<u32> {
    seed.into_iter().for_each(scribble);
    match seed {
        Some(seed) if seed / 6 % 2 == 0 => die_of(libc::SIGKILL),
        _ => Ok(number * 7),
    }
}

fn every_task_has_an_outcome_and_no_later_one_a_wrong_value(way: Way) {
    for seed in 0..ROUNDS {
        let items = [0, 1, 2, 3, 4].map(|number| (number, (number == 1).then_some(seed)));
        let results = way.run(items, task);
        assert!(seed / 6 % 2 == 1 || results[1].is_err(), "seed {seed}");
        // Values have no checksum, so one that was still on its way can have been changed.
        for (number, result) in (0..).zip(results).skip(1) {
            assert!(
                result.is_err() || result.unwrap() == number * 7,
                "seed {seed}"
            );
        }
    }
}

fn a_pool_serves_on() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    for seed in 0..ROUNDS {
        let _ = pool.call(&ctx, (1, Some(seed)), task);
        // A worker that has lived through it may find the damage only at its next call.
        let _ = pool.call(&ctx, (2, None), task);
        assert_eq!(pool.call(&ctx, (3, None), task).unwrap(), 21, "seed {seed}");
    }
}

fn the_queue_is_read_only_before_on_start_runs() {
    for kind in [Kind::Map, Kind::PoolCall] {
        let way = Way::new(kind).on_start(|| {
            // The C library may map its locales so, but they are not in a deleted file.
            let maps = std::fs::read_to_string("/proc/self/maps")?;
            let is_queue = |line: &str| line.contains(" r--s ") && line.ends_with("(deleted)");
            anyhow::ensure!(maps.lines().any(is_queue), "{maps}");
            Ok(())
        });
        let [result] = way.run([(3, None)], task);
        assert_eq!(result.unwrap(), 21);
    }
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![every_task_has_an_outcome_and_no_later_one_a_wrong_value];
    cases.extend(cases![
        a_pool_serves_on,
        the_queue_is_read_only_before_on_start_runs
    ]);
    cases
}
