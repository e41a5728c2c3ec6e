//! The decoder on bytes that no encoder wrote.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::*;

/// Notes each thread's largest request.
struct Watched;

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller keeps this same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `alloc` above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

/// Decodes `bytes` as several types, which must neither panic nor allocate out of proportion.
fn feed(bytes: &[u8], seed: u64) {
    LARGEST.set(0);
    drop(decode::<Record>(bytes));
    drop(decode::<Shape>(bytes));
    drop(decode::<Vec<Vec<()>>>(bytes));
    drop(decode::<HashMap<String, Vec<u64>>>(bytes));
    drop(decode::<(ByteBuf, String)>(bytes));
    drop(decode::<(Vec<u8>, Vec<f64>, Vec<f32>, char, i128)>(bytes));
    let largest = LARGEST.get();
    assert!(
        largest <= 1024 + 128 * bytes.len(),
        "seed {seed}: {largest}"
    );

    #[cfg(feature = "self-describing")]
    {
        let framed = bytes_of(&ByteBuf::from(bytes)).unwrap();
        drop(decode::<SelfDescribing<serde_json::Value>>(&framed));
        drop(decode::<SelfDescribing<Record>>(&framed));
        assert!(LARGEST.get() <= 4 << 20, "seed {seed}: {}", LARGEST.get());
    }
}

#[test]
fn random_bytes_cause_no_panic_and_no_huge_allocation() {
    for seed in 0..10_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let len = rng.usize(..40);
        // Small numbers get past tags, and runs of high bytes make huge lengths.
        let byte = |_| [rng.u8(..), rng.u8(..6), 0xff][rng.usize(..3)];
        feed(&(0..len).map(byte).collect::<Vec<_>>(), seed);
    }
}

#[test]
fn a_truncated_value_is_an_error_and_a_damaged_one_does_no_harm() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let whole = bytes_of(&record(&mut rng)).unwrap();
        for at in 0..whole.len() {
            assert!(decode::<Record>(&whole[..at]).is_err(), "seed {seed}");
            let mut damaged = whole.clone();
            damaged[at] = rng.u8(..);
            feed(&damaged, seed);
        }
    }
}

#[test]
fn a_bulk_that_does_not_belong_is_an_error() {
    let marked = |width: u8| [0x80 | width, 0, 0, 0];
    for len in [0, 1, BULK - 1, BULK + 1] {
        let bulk = || Some(vec![1; len]);
        assert!(decode_apart::<Vec<f64>>(&marked(8), bulk()).is_err());
        assert!(decode_apart::<String>(&marked(4), bulk()).is_err());
        assert!(decode_apart::<Vec<u32>>(&marked(8), bulk()).is_err());
    }
    assert!(decode_apart::<u8>(&bytes_of(&1u8).unwrap(), Some(vec![1; BULK])).is_err());
}
