//! A stream whose reader is slow or has gone, that is closed, or whose disk is full.

use super::{Log, Redirection};
use crate::support::{BRIEF, MB, assert_says};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, cases, eventually, scaled};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

fn print_for_ever(_: &Context, (): ()) -> anyhow::Result<()> {
    loop {
        writeln!(io::stdout(), "{:99}", "")?;
    }
}

/// What the first write gives.
fn try_to_print(_: &Context, (): ()) -> anyhow::Result<Option<i32>> {
    let written = io::stdout().write_all(b"line\n");
    Ok(written.err().and_then(|it| it.raw_os_error()))
}

fn a_reader_that_never_reads_holds_back_no_deadline(way: Way) {
    let (_reader, writer) = io::pipe().unwrap();
    let _redirection = Redirection::of_output(&writer);
    let way = way.task_timeout(Duration::from_millis(200)).grace(BRIEF);
    for result in way.run([(); 3], print_for_ever) {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

fn a_slow_reader_holds_back_only_the_tasks_that_print_to_it() {
    let ((mut reader, writer), errors) = (io::pipe().unwrap(), Log::new());
    let redirection = Redirection::of_both(&writer, &errors.0);
    let printed = Counter::new();
    let (mut read, mut most_ahead) = (0, 0);
    let result = Processes::new().limit(2).scope(|g| {
        g.spawn(|_| {
            while printed.increment() < 4000 {
                println!("{:999}", "");
            }
            Ok(())
        });
        printed.wait_for(100);
        g.spawn(|_| Ok(writeln!(io::stderr(), "heard")?));
        assert_eq!(g.completed().next().unwrap().index, 1);
        while read < 3000 {
            most_ahead = most_ahead.max(printed.get() - read);
            reader.read_exact(&mut [0; 1000]).unwrap();
            read += 1;
        }
        // What the task prints last fits on its way, and its outcome waits for that.
        io::copy(&mut (&mut reader).take(960_000), &mut io::sink()).unwrap();
    });
    drop(redirection);
    result.unwrap();
    assert!(most_ahead < 500, "{most_ahead} kB");
    assert_eq!(errors.text(), "heard\n");
}

fn an_outcome_waits_for_a_slow_reader_until_its_deadline() {
    let (mut reader, writer) = io::pipe().unwrap();
    let _redirection = Redirection::of_output(&writer);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let print = |_: &Context, lines: usize| {
        Ok((0..lines).try_for_each(|_| writeln!(io::stdout(), "{:999}", ""))?)
    };
    let mut waits = pool.submit(&ctx, 100, print);
    // The same worker, which prints nothing this time.
    eventually("the first task has ended", || {
        let stats = pool.stats();
        stats.busy + stats.waiting == 0
    });
    pool.call(&ctx, 0, print).unwrap();
    assert!(futures_util::FutureExt::now_or_never(&mut waits).is_none());
    let hurried = ctx.with_timeout(scaled(Duration::from_millis(500)));
    pool.call(&hurried, 1, print).unwrap();
    reader.read_exact(&mut vec![0; 101_000]).unwrap();
    waits.wait().unwrap();
}

fn a_slow_reader_holds_back_no_call_that_runs_next_to_one_that_prints() {
    let (_reader, writer) = io::pipe().unwrap();
    let _redirection = Redirection::of_output(&writer);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let print = |_: &Context, lines: usize| {
        (0..lines).try_for_each(|_| writeln!(io::stdout(), "{:999}", ""))?;
        Ok(lines)
    };
    let lines = [0, 70, 0].into_iter().chain([1, 0].repeat(30));
    let calls = Vec::from_iter(lines.map(|it| (it, pool.submit(&ctx, it, print))));
    let (silent, _printing): (Vec<_>, Vec<_>) = calls.into_iter().partition(|it| it.0 == 0);
    assert!(
        silent
            .into_iter()
            .all(|(_, call)| call.wait().unwrap() == 0)
    );
}

fn a_stream_that_does_not_block_loses_nothing() {
    let (reader, writer) = io::pipe().unwrap();
    fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    let redirection = Redirection::of_output(&writer);
    let reader = thread::spawn(|| io::read_to_string(reader).unwrap());
    let printed = multi_proc::isolate((), |_, ()| {
        Ok(writeln!(io::stdout(), "{}", "x".repeat(3 * MB))?)
    });
    drop((redirection, writer));
    assert_eq!(
        (printed.unwrap(), reader.join().unwrap().len()),
        ((), 3 * MB + 1)
    );
}

fn a_reader_that_has_gone_before_the_start_is_seen_at_once(way: Way) {
    let (_, writer) = io::pipe().unwrap();
    let _redirection = Redirection::of_output(&writer);
    let [result] = way.run([()], try_to_print);
    assert_eq!(result.unwrap(), Some(libc::EPIPE));
}

fn a_reader_that_has_gone_before_the_call_is_seen_at_once() {
    let (reader, writer) = io::pipe().unwrap();
    let _redirection = Redirection::of_output(&writer);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_eq!(pool.call(&ctx, (), try_to_print).unwrap(), None);
    drop(reader);
    assert_eq!(
        pool.call(&ctx, (), try_to_print).unwrap(),
        Some(libc::EPIPE)
    );
    let panicked = pool.call(&ctx, (), |_, ()| {
        println!("line");
        Ok(())
    });
    assert_says(
        &panicked.unwrap_err(),
        "failed printing to stdout: Broken pipe",
    );
}

/// As under `program | head`.
fn a_reader_that_goes_meanwhile_stops_the_tasks(way: Way) {
    let mut head = std::process::Command::new("head");
    head.stdin(std::process::Stdio::piped())
        .stdout(std::process::Stdio::null());
    let mut head = head.spawn().unwrap();
    let _redirection = Redirection::of_output(head.stdin.take().unwrap());
    for result in way.run([(); 3], print_for_ever) {
        let error = result.unwrap_err();
        assert_eq!(
            error.downcast_ref::<io::Error>().unwrap().kind(),
            io::ErrorKind::BrokenPipe
        );
    }
    head.wait().unwrap();
}

fn what_is_printed_to_a_closed_stream_is_discarded(way: Way) {
    let log = Log::new();
    let _redirection = Redirection::of_output(&log.0);
    let pool = Pool::new(1).unwrap();
    nix::unistd::close(1).unwrap();
    assert_eq!(pool.call(&Context::new(), (), try_to_print).unwrap(), None);
    let [result] = way.run([()], try_to_print);
    assert_eq!((result.unwrap(), &*log.text()), (None, ""));
}

#[cfg(target_os = "linux")]
fn a_full_disk_fails_the_task_and_not_the_next() {
    let (full, log) = (std::fs::File::create("/dev/full").unwrap(), Log::new());
    let _redirection = Redirection::of_output(&full);
    let print = |_: &Context, ()| Ok(writeln!(io::stdout(), "line")?);
    let forked = Processes::new().scope(|g| g.spawn(|ctx| print(ctx, ())));
    assert_says(forked.unwrap_err().first(), "No space left");

    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_says(&pool.call(&ctx, (), print).unwrap_err(), "No space left");
    pool.call(&ctx, (), print_for_ever).unwrap_err();
    nix::unistd::dup2_stdout(&log.0).unwrap();
    pool.call(&ctx, (), print).unwrap();
    assert_eq!(log.text(), "line\n");
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_reader_that_never_reads_holds_back_no_deadline,
        a_reader_that_has_gone_before_the_start_is_seen_at_once,
        a_reader_that_goes_meanwhile_stops_the_tasks,
        what_is_printed_to_a_closed_stream_is_discarded,
    ];
    all.extend(cases![
        a_slow_reader_holds_back_only_the_tasks_that_print_to_it,
        an_outcome_waits_for_a_slow_reader_until_its_deadline,
        a_slow_reader_holds_back_no_call_that_runs_next_to_one_that_prints,
        a_stream_that_does_not_block_loses_nothing,
        a_reader_that_has_gone_before_the_call_is_seen_at_once,
    ]);
    #[cfg(target_os = "linux")]
    all.extend(cases![a_full_disk_fails_the_task_and_not_the_next]);
    all
}
