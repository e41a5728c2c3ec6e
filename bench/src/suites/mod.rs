//! The rows of each suite, with their sizes and targets.

/// A contender from another crate, or `None` in a build without them.
macro_rules! peer {
    ($name:expr, $body:expr, $work:expr) => {{
        #[cfg(feature = "peers")]
        let contender = Some(Contender::other($name, $body, $work));
        #[cfg(not(feature = "peers"))]
        let contender = {
            let _ = ($name, $work);
            None::<Contender>
        };
        contender
    }};
}

mod chan;
mod cpu;
mod data;
mod hearing;
mod map;
mod pool;
mod reports;
mod sandbox;
mod scale;
mod service;
mod spawn;
mod stream;

use crate::cli::{Options, Suite};
use crate::plan::Row;

/// The rows that `options` choose. Every copy of the benchmark gets the same list from them.
pub fn rows(options: &Options) -> Vec<Row> {
    let suites = [
        (Suite::Cpu, cpu::rows(options)),
        (Suite::Spawn, spawn::rows(options.hog)),
        (Suite::Map, map::rows()),
        (Suite::Stream, stream::rows()),
        (Suite::Pool, pool::rows()),
        (Suite::Pool, service::rows()),
        (Suite::Pool, hearing::rows()),
        (Suite::Sandbox, sandbox::rows()),
        (Suite::Chan, chan::rows()),
        (Suite::Data, data::rows()),
        (Suite::Reports, reports::rows()),
        (Suite::Scale, scale::rows()),
    ];
    let only = options.only.as_deref().unwrap_or("").to_lowercase();
    let mut rows: Vec<Row> = suites
        .into_iter()
        .filter(|(suite, _)| options.includes(*suite))
        .flat_map(|(_, rows)| rows)
        .filter(|row| row.name.to_lowercase().contains(&only))
        .collect();
    if let Some(max_items) = options.max_items {
        for contender in rows.iter_mut().flat_map(|row| &mut row.contenders) {
            contender.items = contender.items.min(max_items);
        }
    }
    rows
}
