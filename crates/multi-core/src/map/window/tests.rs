//! The window under seeded random schedules.

use super::*;

const COST: Duration = Duration::from_micros(25);

fn window(workers: usize, read_ahead: Option<usize>) -> Window<usize> {
    Window::new(Bounds {
        workers,
        read_ahead,
        largest: 512,
    })
}

/// Reads, finishes, hands over, cancels and lets time pass, in a random order.
fn play(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (workers, len) = (rng.usize(1..5), rng.usize(..300));
    let read_ahead = rng.bool().then(|| rng.usize(1..20));
    let most = read_ahead.map_or(512, |items| items.max(workers));
    let [cancel_at, unorder_at] = [(); 2].map(|()| rng.usize(..4000));
    let mut window = window(workers, read_ahead);
    let (mut running, mut got, mut cut) = (Vec::new(), Vec::new(), None);
    let (mut now, mut ordered) = (Duration::ZERO, usize::MAX);
    for step in 0.. {
        assert!(step < 100_000, "seed {seed}: it is stuck");
        let read = window.read();
        if step == cancel_at {
            window.advance(read, Input::CutShort);
        }
        if step == unorder_at {
            window.drop_order();
            ordered = got.len();
        }
        match rng.u8(..4) {
            0 if window.input() != Input::Open || read >= window.end() => {}
            0 if read == len => window.advance(read, Input::Ended),
            0 => {
                running.push(read);
                window.advance(read + 1, Input::Open);
            }
            1 if running.is_empty() => {}
            1 => {
                let index = running.swap_remove(rng.usize(..running.len()));
                window.hold(index, !index);
            }
            2 => {
                now += Duration::from_micros(1 << rng.u8(..14) >> rng.u8(..14));
                window.adapt(now, COST);
            }
            _ => match window.next() {
                Next::Outcome(index, result) => {
                    assert_eq!((result, cut), (!index, None), "seed {seed}");
                    got.push(index);
                }
                Next::CutShort(index) => assert_eq!(cut.replace(index), None, "seed {seed}"),
                Next::Pending => {}
                Next::End => break,
            },
        }
        assert!(window.read() - got.len() <= most, "seed {seed}");
        assert!(window.capacity() >= workers, "seed {seed}");
        assert!(window.batch() * workers <= window.capacity(), "seed {seed}");
    }
    assert!(
        got.iter()
            .take(ordered)
            .copied()
            .eq(0..ordered.min(got.len()))
    );
    got.sort_unstable();
    // Unless it says that it was cut short, it is complete.
    assert!(got.into_iter().eq(0..cut.unwrap_or(len)), "seed {seed}");
    assert_eq!(window.next(), Next::End);
}

#[test]
fn every_item_that_is_read_leaves_once_and_a_short_stream_says_so() {
    (0..3000).for_each(play);
}

/// Passes `items` that leave one every `pace`, and returns the capacity after them.
fn capacity_after(window: &mut Window<usize>, items: usize, pace: Duration) -> usize {
    let mut now = window.lap.0;
    for _ in 0..items {
        now += pace;
        window.pass(1);
        window.adapt(now, COST);
    }
    window.capacity()
}

#[test]
fn it_grows_only_while_items_are_quick() {
    let micros = Duration::from_micros;
    let mut window = window(2, None);
    assert_eq!(capacity_after(&mut window, 1000, micros(500)), 8);
    assert_eq!(
        (
            capacity_after(&mut window, 1000, micros(20)),
            window.batch()
        ),
        (64, 8)
    );
    assert_eq!(capacity_after(&mut window, 10_000, micros(0)), 512);
    assert_eq!(
        (
            capacity_after(&mut window, 2, micros(20_000)),
            window.batch()
        ),
        (8, 1)
    );
}

#[test]
fn a_fixed_size_stays_but_never_leaves_a_worker_out() {
    for (read_ahead, capacity) in [(1, 3), (100, 100), (usize::MAX, usize::MAX)] {
        let mut window = window(3, Some(read_ahead));
        for pace in [Duration::ZERO, Duration::from_secs(1)] {
            assert_eq!(capacity_after(&mut window, 5000, pace), capacity);
        }
    }
}

#[test]
fn any_number_of_workers_fits() {
    let mut window = window(usize::MAX, None);
    assert_eq!(capacity_after(&mut window, 10, COST), usize::MAX);
    assert_eq!((window.end(), window.batch()), (usize::MAX, 1));
}
