//! Large arguments and values of one pool call.

use crate::contenders::data::*;
use crate::plan::Goal::{AtMost, Faster, PeakUnder, Report};
use crate::plan::{Contender, Goal, Layout, Per, Row};
use crate::work::Count;
use crate::work::data::{Record, argument, value};
use multi_proc::{Pool, SharedBytes};
use serde_bytes::ByteBuf;

const LARGE: usize = 40 << 20;

/// Room for one copy of `bytes`, and not for two.
fn one_copy(bytes: usize) -> Goal {
    PeakUnder((1.25 * bytes as f64 / 1e6).floor())
}

/// Gives `$work` to a pool, to procspawn with `$theirs` as its data, and to the calling thread.
macro_rules! row {
    ($name:literal, $work:ident, $ours:ty, $theirs:ty, $size:expr, $goals:expr) => {{
        let (size, (beside_procspawn, beside_in_place)) = (Count($size), $goals);
        let ours = Contender::ours("Pool", $work::<Pool, $ours>, size);
        let theirs = peer!("procspawn::Pool", $work::<Procspawn, $theirs>, size);
        let in_place = Contender::other("in place", $work::<InPlace, $ours>, size);
        let row = Row::new(concat!("data: ", $name), Per::Sample, ours);
        Row {
            runs: 15,
            layout: Layout::Memory,
            ..row
                .beside(theirs, beside_procspawn)
                .beside(in_place, beside_in_place)
        }
    }};
}

#[rustfmt::skip]
pub fn rows() -> Vec<Row> {
    let (sent, returned) = ((Faster(1.5), AtMost(4.0)), (Faster(4.0), Report));
    let lean = |row: Row| row.compare("Pool", "Pool", one_copy(LARGE));
    vec![
        row!("40 MiB SharedBytes argument", argument, SharedBytes, ByteBuf, LARGE, (Faster(10.0), Report)),
        lean(row!("40 MiB ByteBuf argument", argument, ByteBuf, ByteBuf, LARGE, sent)),
        lean(row!("40 MiB ByteBuf value", value, ByteBuf, ByteBuf, LARGE, returned)),
        row!("40 MiB Vec<u8> argument", argument, Vec<u8>, Vec<u8>, LARGE, sent),
        row!("40 MiB Vec<u8> value", value, Vec<u8>, Vec<u8>, LARGE, returned),
        lean(row!("40 MiB Vec<f64> argument", argument, Vec<f64>, Vec<f64>, LARGE, sent)),
        row!("40 MiB Vec<f64> value", value, Vec<f64>, Vec<f64>, LARGE, returned),
        row!("a value of 1,000,000 rows", value, Vec<Record>, Vec<Record>, 1_000_000, (Faster(1.2), Report)),
        #[cfg(target_os = "linux")]
        readers(),
    ]
}

/// Only Linux tells how much of a process's memory is shared.
#[cfg(target_os = "linux")]
fn readers() -> Row {
    use crate::work::readers::serve;
    const HUGE: usize = 400 << 20;
    let row = row!(
        "4 workers read one 400 MiB SharedBytes",
        serve,
        SharedBytes,
        ByteBuf,
        HUGE,
        (Report, Report)
    );
    Row {
        runs: 3,
        ..row.compare("Pool", "Pool", one_copy(HUGE))
    }
}
