//! Values that are far larger than a worker's link.

use super::pattern;
use crate::support::MB;
use crate::way::{Way, each_way};
use multi_testkit::Case;
use serde_bytes::ByteBuf;

fn every_kind_of_bulk_arrives_at_sizes_around_the_links_own(way: Way) {
    let value = |len: usize| {
        let floats: Vec<_> = (0..len / 8).map(|n| n as f64).collect();
        let rows: Vec<_> = (0..len / 64).map(|n| (n, n.to_string())).collect();
        let text = "é".repeat(len / 2);
        (
            rows,
            floats,
            pattern(len),
            text,
            ByteBuf::from(pattern(len)),
        )
    };
    let lens = [16 << 10, (64 << 10) - 1, 256 << 10, 2 * MB + 3];
    let echoes = way.run(lens.map(value), |_, value| Ok(value));
    for (len, echo) in lens.into_iter().zip(echoes) {
        assert!(echo.unwrap() == value(len), "{len} bytes changed");
    }
}

#[cfg(target_os = "linux")]
fn fifty_megabytes_pass_through_a_worker_that_may_grow_by_eighty(way: Way) {
    const LEN: usize = 50 * MB;
    let way = way.memory_limit(80 * MB);
    let [plain] = way.run([pattern(LEN)], |_, bytes| Ok(bytes));
    assert!(plain.unwrap() == pattern(LEN));
    let [text] = way.run(["a".repeat(LEN)], |_, text| Ok(text));
    assert_eq!(text.unwrap().len(), LEN);
    let floats = Vec::from_iter((0..LEN / 8).map(|n| n as f64));
    let [echo] = way.run([floats.clone()], |_, floats| Ok(floats));
    assert!(echo.unwrap() == floats);
    let [made] = way.run([()], |_, ()| Ok(ByteBuf::from(pattern(LEN))));
    assert!(made.unwrap() == pattern(LEN));
    let [pieces] = way.run([()], |_, ()| Ok(vec![pattern(LEN / 5000); 5000]));
    assert_eq!(pieces.unwrap().len(), 5000);
}

pub fn cases() -> Vec<Case> {
    each_way![
        every_kind_of_bulk_arrives_at_sizes_around_the_links_own,
        #[cfg(target_os = "linux")]
        fifty_megabytes_pass_through_a_worker_that_may_grow_by_eighty,
    ]
}
