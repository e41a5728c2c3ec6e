//! Pool tasks share one buffer, and feed a progress bar through a channel while they run.
//!
//! `cargo run --example pool_progress`

use indicatif::ProgressBar;
use multi_proc::SharedBytes;
use multi_proc::prelude::*;
use std::thread;
use std::time::Duration;

const LEN: usize = 8 << 20;
const BLOCK: usize = 256 << 10;

/// Stands in for a slow search of the whole buffer.
fn count(ctx: &Context, job: (SharedBytes, u8, Chan<usize>)) -> anyhow::Result<usize> {
    let (text, letter, progress) = job;
    let mut found = 0;
    for block in text.chunks(BLOCK) {
        ctx.sleep(Duration::from_millis(20))?;
        found += block.iter().filter(|&&byte| byte == letter).count();
        progress.send_until(ctx, &block.len())?;
    }
    Ok(found)
}

fn main() -> anyhow::Result<()> {
    let pool = Pool::new(2)?;
    let text = SharedBytes::build(LEN, |text| text.fill_with(|| fastrand::u8(b'a'..=b'z')))?;
    let (letters, progress) = (*b"aeiou", Chan::sendable(4096)?);

    let bar = ProgressBar::new((letters.len() * LEN) as u64);
    let counts = thread::scope(|s| {
        s.spawn(|| progress.iter().for_each(|bytes| bar.inc(bytes as u64)));
        let jobs = letters.map(|letter| (text.clone(), letter, progress.clone()));
        let counts = pool.map(&Context::new(), jobs, count);
        progress.close();
        counts
    });
    bar.finish();
    for (letter, found) in letters.into_iter().zip(counts) {
        println!("{}: {}", char::from(letter), found?);
    }
    Ok(())
}
