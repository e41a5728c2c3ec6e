//! What a running task says: replies, log records and printed lines.

use crate::machine::threads;
use crate::runner::{Stage, timed};
use crate::work::{Count, Work, mix};
use anyhow::{Result, ensure};
use log::{LevelFilter, Log, Metadata, Record};
use multi_proc::prelude::*;
use multi_proc::{Replies, ReplySender, TaskError};
use nix::unistd::dup2_stdout;
use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{env, process, thread};

fn send_numbers(_: &Context, count: u64, out: &mut ReplySender<u64>) -> Result<()> {
    (0..count).try_for_each(|n| Ok(out.send(&mix(n))?))
}

/// Checks the reply that comes after so many others.
pub fn count_reply(before: u64, reply: Result<u64, TaskError>) -> Result<u64> {
    ensure!(reply? == mix(before), "reply {before} is wrong");
    Ok(before + 1)
}

/// Times one streaming call, whose replies `read` counts.
pub fn serve_replies(
    stage: &Stage,
    count: usize,
    read: impl Fn(Replies<u64>) -> Result<u64>,
) -> Result<()> {
    let (pool, context, count) = (Pool::new(1)?, Context::new(), count as u64);
    stage.serve(|| {
        let (time, read) = timed(|| read(pool.submit_streaming(&context, count, send_numbers)))?;
        ensure!(read == count, "replies are missing");
        Ok(time)
    })
}

pub fn replies(stage: &Stage, Count(count): Count) -> Result<()> {
    serve_replies(stage, count, |replies| {
        replies.into_iter().try_fold(0, count_reply)
    })
}

/// Times submitting streaming calls while the only worker is held by one that nobody reads.
pub fn waiting_streams(stage: &Stage, Count(count): Count) -> Result<()> {
    let (pool, context) = (Pool::new(1)?, Context::new());
    stage.serve(|| {
        let held = pool.submit_streaming(&context, u64::MAX, send_numbers);
        let submit = |_| pool.submit_streaming(&context, 3, send_numbers);
        let (time, all) = timed(|| Ok(Vec::from_iter((0..count).map(submit))))?;
        if let Ok(threads) = threads() {
            let descriptors = fs::read_dir("/dev/fd")?.count() - 1;
            stage.note(format!("{threads} threads, {descriptors} descriptors"))?;
        }
        drop(held);
        for replies in all {
            ensure!(
                replies.into_iter().try_fold(0, count_reply)? == 3,
                "replies are missing"
            );
        }
        Ok(time)
    })
}

/// Where a task runs.
#[derive(Clone, Copy)]
pub enum Place {
    Thread,
    Fork,
    Pool,
}

/// One task in that place, which does something so many times.
#[derive(Clone, Copy)]
pub struct At(pub Place, pub usize);

impl Work for At {
    fn items(self) -> usize {
        self.1
    }

    fn resized(self, items: usize) -> Self {
        Self(self.0, items)
    }
}

type Task = fn(&Context, usize) -> Result<()>;

/// Makes ready what runs a task in that `place`, and waits for it.
fn runner(place: Place) -> Result<impl Fn(usize, Task) -> Result<()>> {
    let pool = matches!(place, Place::Pool)
        .then(|| Pool::new(1))
        .transpose()?;
    Ok(move |count, task: Task| match (&pool, place) {
        (Some(pool), _) => Ok(pool.call(&Context::new(), count, task)?),
        (_, Place::Fork) => Ok(Processes::new().map([count], task).remove(0)?),
        _ => thread::spawn(move || task(&Context::new(), count))
            .join()
            .expect("it does not panic"),
    })
}

const LINE: usize = 64;

fn print(_: &Context, count: usize) -> Result<()> {
    (0..count).for_each(|n| println!("{n:>width$}", width = LINE - 1));
    Ok(())
}

pub fn printed_lines(stage: &Stage, At(place, count): At) -> Result<()> {
    let path = env::temp_dir().join(format!("multi-bench-lines-{}", process::id()));
    let mut file = File::create_new(&path)?;
    fs::remove_file(path)?;
    let (own, run) = (io::stdout().as_fd().try_clone_to_owned()?, runner(place)?);
    stage.serve(|| {
        file.set_len(0)?;
        file.rewind()?;
        dup2_stdout(&file)?;
        let printed = timed(|| run(count, print));
        dup2_stdout(&own)?;
        ensure!(
            file.metadata()?.len() == (count * LINE) as u64,
            "bytes are missing"
        );
        Ok(printed?.0)
    })
}

/// It takes the target `app` alone, and counts what it is given of any other.
struct AppOnly(AtomicUsize);

impl Log for AppOnly {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "app"
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    fn flush(&self) {}
}

pub fn filtered_records(stage: &Stage, At(place, count): At) -> Result<()> {
    static LOGGER: AppOnly = AppOnly(AtomicUsize::new(0));
    log::set_logger(&LOGGER).map_err(anyhow::Error::msg)?;
    log::set_max_level(LevelFilter::Debug);
    let run = runner(place)?;
    stage.serve(|| {
        let (time, ()) = timed(|| {
            run(count, |_, count| {
                (0..count).for_each(|n| log::debug!(target: "another_crate", "{n}"));
                Ok(())
            })
        })?;
        stage.note(format!("{} reach the logger", LOGGER.0.swap(0, Relaxed)))?;
        Ok(time)
    })
}
