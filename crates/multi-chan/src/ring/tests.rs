//! The ring in the states that deaths and stray writes leave behind.

use std::sync::atomic::AtomicU32;
use std::thread;
use std::time::Instant;

use super::*;
use crate::layout::WORD;

fn ring(capacity: usize) -> Arc<Ring> {
    Arc::new(Ring::new(capacity).unwrap())
}

/// Long enough for any machine, and still turns a hang into a failure.
fn long_wait() -> Wait<'static> {
    Wait::Until(Instant::now() + Duration::from_secs(20))
}

fn pop(ring: &Arc<Ring>, wait: Wait<'_>) -> Result<Vec<u8>, RingError> {
    let mut body = Vec::new();
    let mut bulk = Vec::new();
    ring.pop(&mut body, &mut bulk, wait)?.unwrap();
    Ok([bulk, body].concat())
}

/// The word at the start of one of the header's lines.
fn first_word<T>(line: &CachePadded<T>) -> &AtomicU64 {
    // SAFETY: it starts an aligned cache line of the mapping, which is only accessed atomically.
    unsafe { &*std::ptr::from_ref::<T>(line).cast() }
}

fn word_of(queue: &WaitQueue) -> &AtomicU32 {
    // SAFETY: a queue is one atomic 32-bit word.
    unsafe { &*std::ptr::from_ref(queue).cast() }
}

/// Leaves the lock as a dead holder would: with a token whose byte nobody has locked.
fn abandon_lock(ring: &Ring) {
    first_word(&ring.header().lock).store(ring.liveness.hold_token().token ^ 1 << 20, Relaxed);
}

#[test]
fn a_frame_that_its_dead_sender_never_published_is_not_seen() {
    let ring = ring(100);
    ring.memory.write(0, &[3, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1]);
    abandon_lock(&ring);
    assert_eq!(pop(&ring, Wait::Never), Err(RingError::WouldBlock));
    ring.push(b"next", &[], Wait::Never).unwrap();
    assert_eq!(pop(&ring, Wait::Never).unwrap(), b"next");
}

#[test]
fn a_rewind_that_its_dead_sender_left_half_done_is_finished() {
    let ring = ring(100);
    ring.push(b"first", &[], long_wait()).unwrap();
    pop(&ring, long_wait()).unwrap();
    let front = ring.layout.next_lap(ring.tail().load(Relaxed));
    ring.head().store(front, Relaxed);
    abandon_lock(&ring);
    assert_eq!(pop(&ring, Wait::Never), Err(RingError::WouldBlock));
    ring.push(b"second", &[], long_wait()).unwrap();
    assert_eq!(pop(&ring, Wait::Never).unwrap(), b"second");
}

#[test]
fn a_lock_that_this_process_holds_is_never_stolen() {
    let ring = ring(100);
    let _guard = ring.lock(long_wait()).unwrap();
    let brief = Wait::Until(Instant::now() + Duration::from_millis(20));
    assert_eq!(ring.push(b"", &[], brief), Err(RingError::WouldBlock));
    ring.close();
    assert_eq!(ring.push(b"", &[], Wait::Forever), Err(RingError::Closed));
}

#[test]
fn a_receiver_that_nobody_wakes_still_finds_its_frame() {
    let ring = ring(100);
    let receiver = thread::spawn({
        let ring = ring.clone();
        move || pop(&ring, Wait::Forever)
    });
    let (wait, mark) = (long_wait(), word_of(&ring.header().filled));
    while mark.load(Relaxed) == 0 {
        assert!(!wait.is_over());
        thread::yield_now();
    }
    // Zeroed memory is a frame with an empty body. Its sender dies before the notification.
    ring.tail().store(WORD as u64, Release);
    while !receiver.is_finished() {
        assert!(!wait.is_over(), "the receiver hangs");
        thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(receiver.join().unwrap(), Ok(vec![]));
}

#[test]
fn a_wake_up_that_a_killed_receiver_took_still_reaches_the_others() {
    let ring = ring(100);
    let receivers = [(); 3].map(|()| {
        let ring = ring.clone();
        thread::spawn(move || pop(&ring, Wait::Forever))
    });
    let (wait, mark) = (long_wait(), word_of(&ring.header().filled));
    // A wake-up clears the bit, and the receiver that it has woken dies before it sets it again.
    let clear = |word| {
        word & 1 == 1
            && mark
                .compare_exchange(word, word + 1, SeqCst, SeqCst)
                .is_ok()
    };
    while !clear(mark.load(SeqCst)) {
        assert!(!wait.is_over());
        thread::yield_now();
    }
    (0..3).for_each(|_| ring.push(b"word", &[], wait).unwrap());
    while !receivers.iter().all(|it| it.is_finished()) {
        assert!(!wait.is_over(), "a receiver hangs");
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_ring_that_is_kept_empty_stays_at_its_front() {
    let ring = ring(16 << 20);
    for _ in 0..2000 {
        ring.push(&[7; 1000], &[], long_wait()).unwrap();
        assert!(ring.layout.offset(ring.tail().load(Relaxed)) < 128 << 10);
        assert_eq!(pop(&ring, long_wait()).unwrap(), [7; 1000]);
    }
}

#[test]
fn a_burst_after_a_receiver_has_slept_starts_at_the_front() {
    let ring = ring(16 << 20);
    for _ in 0..20 {
        for _ in 0..100 {
            ring.push(&[7; 1000], &[], long_wait()).unwrap();
        }
        assert_eq!(ring.layout.offset(ring.tail().load(Relaxed)), 100 * 1008);
        (0..100).for_each(|_| assert_eq!(pop(&ring, Wait::Never).unwrap(), [7; 1000]));
        let brief = Wait::Until(Instant::now() + Duration::from_millis(1));
        ring.wait(|header| &header.filled, brief, &|| false);
    }
}

#[test]
fn positions_may_overflow() {
    let ring = ring(100);
    let last_lap = 0u64.wrapping_sub(ring.layout.next_lap(0));
    ring.head().store(last_lap, Relaxed);
    ring.tail().store(last_lap, Relaxed);
    for n in 0..20 {
        ring.push(&[n; 30], &[n; 9], Wait::Never).unwrap();
        assert_eq!(pop(&ring, Wait::Never).unwrap(), [n; 39]);
    }
}

#[test]
fn a_length_past_the_tail_stops_the_ring_for_everyone() {
    let ring = ring(100);
    ring.push(b"word", &[], long_wait()).unwrap();
    ring.memory.word(0).store(9, Relaxed);
    assert_eq!(pop(&ring, long_wait()), Err(RingError::Corrupted));
    assert_eq!(pop(&ring, long_wait()), Err(RingError::Corrupted));
    assert_eq!(ring.push(b"", &[], long_wait()), Err(RingError::Corrupted));
}

#[test]
fn scribbled_memory_causes_no_panic_no_hang_and_no_huge_allocation() {
    let (mut delivered, mut detected) = (0, 0);
    for seed in 0..5000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let capacity = rng.usize(8..300);
        let ring = ring(capacity);
        let size = ring.layout.size();
        for _ in 0..60 {
            match rng.u8(..20) {
                0..3 => {
                    let (body, bulk) = (rng.usize(..=8), 0);
                    ring.push_short([7; SHORT], Frame { body, bulk });
                }
                3..9 => {
                    let bytes = vec![rng.u8(..); rng.usize(..=capacity) >> rng.u8(..4)];
                    let (bulk, body) = bytes.split_at(rng.usize(..=bytes.len()) * rng.usize(..2));
                    let _ = ring.push(body, bulk, Wait::Never);
                }
                9..12 => delivered += usize::from(ring.pop_short().is_some()),
                12..18 => {
                    let mut body = Vec::new();
                    let mut bulk = Vec::new();
                    match ring.pop(&mut body, &mut bulk, Wait::Never) {
                        Ok(_) => {
                            assert!(bulk.capacity() <= size, "seed {seed}");
                            delivered += 1;
                        }
                        Err(error) => detected += usize::from(error == RingError::Corrupted),
                    }
                    assert!(body.capacity() <= 2 * size, "seed {seed}");
                }
                _ => scribble(&ring, &mut rng),
            }
        }
    }
    assert!(
        delivered > 10_000 && detected > 10_000,
        "{delivered} {detected}"
    );
}

fn scribble(ring: &Ring, rng: &mut fastrand::Rng) {
    let word = match rng.u8(..100) {
        0..15 => ring.head(),
        15..30 => ring.tail(),
        30 => first_word(&ring.header().lock),
        31..35 => first_word(&ring.header().filled),
        _ => ring.memory.word(rng.usize(..ring.layout.size())),
    };
    let old = word.load(Relaxed);
    let new = match rng.u8(..5) {
        0 => rng.u64(..),
        1 => old ^ 1 << rng.u8(..64),
        2 => old.wrapping_add_signed(rng.i64(-40..40) * 8),
        3 => rng.u64(..400) | rng.u64(..2) << 47,
        _ => u64::MAX - rng.u64(..16),
    };
    word.store(new, Relaxed);
}
