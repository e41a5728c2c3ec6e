//! `map_each` hands each outcome to the calling thread, which draws a progress bar.
//!
//! `cargo run --example progress`

use indicatif::ProgressBar;
use multi_proc::prelude::*;
use std::time::Duration;

const FRAMES: u64 = 100;

/// Stands in for slow work that now and then crashes.
fn render(ctx: &Context, frame: u64) -> anyhow::Result<u64> {
    ctx.sleep(Duration::from_millis(20))?;
    if frame % 40 == 39 {
        std::process::abort();
    }
    Ok(1000 + frame)
}

fn main() {
    // A bar with a steady tick would start a thread, and forks would be refused.
    let bar = ProgressBar::new(FRAMES);
    let mut bytes = 0;
    Processes::new().map_each(0..FRAMES, render, |outcome| {
        match outcome.result {
            Ok(size) => bytes += size,
            Err(error) => bar.suspend(|| println!("{error}")),
        }
        bar.inc(1);
    });
    bar.finish_and_clear();
    println!("rendered {bytes} bytes");
}
