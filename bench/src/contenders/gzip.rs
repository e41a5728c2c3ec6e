//! The `pgzip` example, and pigz. The size is in MB.

#[path = "../../examples/pgzip/compress.rs"]
mod compress;

use crate::machine::parallelism;
use crate::runner::{Stage, timed};
use crate::work::Count;
use anyhow::{Result, ensure};
use flate2::read::MultiGzDecoder;
use multi_core::Configure;
use multi_proc::Pool;
use multi_thread::Threads;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::process::Command;

const MB: usize = 1_000_000;

/// Words, some of which are far more common than others.
fn text(len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut word = || Vec::from_iter((0..rng.usize(2..10)).map(|_| rng.u8(b'a'..=b'z')));
    let words: [_; 4096] = std::array::from_fn(|_| word());
    let mut text = Vec::with_capacity(len + 16);
    while text.len() < len {
        text.extend(&words[rng.usize(..words.len()) >> rng.u8(..8)]);
        text.push(b' ');
    }
    text.truncate(len);
    text
}

/// Times `gzip`, from a file to memory.
fn serve(
    stage: &Stage,
    Count(size): Count,
    gzip: impl Fn(File, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    let (text, mut file) = (text(size * MB), tempfile::tempfile()?);
    file.write_all(&text)?;
    stage.serve(|| {
        let (mut packed, mut unpacked) = (Vec::new(), Vec::new());
        file.rewind()?;
        let (time, ()) = timed(|| gzip(file.try_clone()?, &mut packed))?;
        MultiGzDecoder::new(&packed[..]).read_to_end(&mut unpacked)?;
        ensure!(unpacked == text, "it does not give the input back");
        stage.note(format!("{}% of the size", packed.len() * 100 / text.len()))?;
        Ok(time)
    })
}

pub fn threads(stage: &Stage, size: Count) -> Result<()> {
    serve(stage, size, |input, output| {
        compress::on_backend(Threads::new(), 6, input, output)
    })
}

pub fn one_thread(stage: &Stage, size: Count) -> Result<()> {
    serve(stage, size, |input, output| {
        compress::on_backend(Threads::new().limit(1), 6, input, output)
    })
}

pub fn pool(stage: &Stage, size: Count) -> Result<()> {
    let pool = Pool::new(parallelism())?;
    serve(stage, size, |input, output| {
        compress::on_pool(&pool, 6, input, output)
    })
}

pub fn pigz(stage: &Stage, size: Count) -> Result<()> {
    serve(stage, size, |input, output| {
        let cores = parallelism().to_string();
        *output = Command::new("pigz")
            .args(["-6", "-p", &cores])
            .stdin(input)
            .output()?
            .stdout;
        Ok(())
    })
}

/// The same bytes without end.
struct Cycle<'a>(&'a [u8], &'a [u8]);

impl Read for Cycle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_empty() {
            self.1 = self.0;
        }
        self.1.read(buffer)
    }
}

/// Holds neither the input nor the output, so that the peak is the stream's. It is at level 1.
pub fn flow(stage: &Stage, Count(size): Count) -> Result<()> {
    let (text, len) = (text(MB), (size * MB) as u64);
    stage.serve(|| {
        let (input, mut file) = (Cycle(&text, &[]).take(len), tempfile::tempfile()?);
        let (time, ()) = timed(|| compress::on_backend(Threads::new(), 1, input, &file))?;
        file.rewind()?;
        let unpacked = io::copy(&mut MultiGzDecoder::new(file), &mut io::sink())?;
        ensure!(unpacked == len, "its output is cut short");
        Ok(time)
    })
}
