//! Lines are whole, bytes do not change, and both come before their task's outcome.

use super::{Log, Redirection};
use crate::support::{BRIEF, MB, hang, read_null, set_limit};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Flag, cases, eventually, scaled};
use nix::unistd::{dup2_stderr, dup2_stdout};
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const LINES: usize = 500;

/// Each line is written in several pieces, and some are too long for a pipe to keep together.
fn print_json(_: &Context, task: usize) -> anyhow::Result<()> {
    for n in 0..LINES {
        let text = "x".repeat(if n % 50 == 0 { 100_000 } else { 2000 });
        println!(r#"{{"task":{task},"n":{n},"text":"{text}"}}"#);
        eprintln!(r#"{{"task":{task},"n":{n}}}"#);
    }
    Ok(())
}

#[track_caller]
fn assert_whole_and_in_order(text: &str, tasks: usize, copies: usize) {
    let mut counts = vec![0; tasks];
    for line in text.lines() {
        let value: serde_json::Value = serde_json::from_str(line).expect("a line is torn");
        let count = &mut counts[value["task"].as_u64().unwrap() as usize];
        assert_eq!(value["n"], *count / copies);
        *count += 1;
    }
    assert_eq!(counts, vec![LINES * copies; tasks]);
}

fn every_line_in_a_file_is_whole(way: Way) {
    let (output, errors) = (Log::new(), Log::new());
    let redirection = Redirection::of_both(&output.0, &errors.0);
    let results = way.run([0, 1, 2, 3], print_json);
    let texts = [output.text(), errors.text()];
    drop(redirection);
    results.into_iter().for_each(Result::unwrap);
    texts
        .iter()
        .for_each(|it| assert_whole_and_in_order(it, 4, 1));
}

fn every_line_in_a_pipe_is_whole_beside_the_programs_own() {
    let (reader, writer) = io::pipe().unwrap();
    let reader = thread::spawn(|| io::read_to_string(reader).unwrap());
    let redirection = Redirection::of_both(&writer, &writer);
    let pools = [Pool::builder(), Pool::builder().fork_each_call()]
        .map(|it| it.workers(2).build().unwrap());
    let short = |_: &Context, task: usize| {
        (0..2 * LINES).for_each(|n| eprintln!(r#"{{"task":{task},"n":{}}}"#, n / 2));
        Ok(())
    };
    let calls = [0, 1, 2, 3].map(|task| pools[task % 2].submit(&Context::new(), task, short));
    (0..2 * LINES).for_each(|n| println!(r#"{{"task":4,"n":{}}}"#, n / 2));
    calls.into_iter().for_each(|it| it.wait().unwrap());
    let results = pools[0].map(&Context::new(), [5, 6], print_json);
    drop((pools, redirection, writer));
    results.into_iter().for_each(Result::unwrap);
    assert_whole_and_in_order(&reader.join().unwrap(), 7, 2);
}

fn the_lines_of_quick_items_are_whole(way: Way) {
    let log = Log::new();
    let redirection = Redirection::of_both(&log.0, &log.0);
    let items: [usize; 200] = std::array::from_fn(|at| at);
    let results = way.run(items, |_, n| {
        (0..10).for_each(|_| eprint!("{n} "));
        eprintln!();
        Ok(())
    });
    let text = log.text();
    drop(redirection);
    results.into_iter().for_each(Result::unwrap);
    let (mut lines, mut expected) = (
        Vec::from_iter(text.lines()),
        items.map(|n| format!("{n} ").repeat(10)),
    );
    lines.sort_unstable();
    expected.sort_unstable();
    assert_eq!(lines, expected);
}

fn print_and_end(_: &Context, way: u8) -> anyhow::Result<()> {
    println!("out {way}");
    eprintln!("error {way}");
    // SAFETY: the string ends in a NUL.
    unsafe { libc::puts(c"from C".as_ptr()) };
    eprint!("half {way}.");
    match way {
        0 => return Ok(()),
        1 => anyhow::bail!("no"),
        2 => _ = read_null(),
        _ => {}
    }
    hang()
}

fn what_a_task_printed_comes_before_its_outcome_in_its_order() {
    let log = Log::new();
    let redirection = Redirection::of_both(&log.0, &log.0);
    let (ctx, timeout) = (Context::new(), scaled(Duration::from_millis(500)));
    let mut missing = Vec::new();
    let mut check = |name: &str, way: usize| {
        let text = log.text();
        if !text.contains(&format!("out {way}\nerror {way}\nfrom C\nhalf {way}.")) {
            missing.push(format!("{name}, {way}: {text:?}"));
        }
        // The next way starts afresh.
        (way == 3).then(|| log.0.set_len(0).and(io::Seek::rewind(&mut &log.0)).unwrap());
    };
    let processes = Processes::new().limit(1).task_timeout(timeout).grace(BRIEF);
    processes.map_each(0..4, print_and_end, |it| check("map", it.index));
    let _failed = processes.until(Until::AllDone).scope(|g| {
        for way in 0..4 {
            g.spawn(move |ctx| print_and_end(ctx, way));
            g.completed().for_each(|it| check("group", it.index));
        }
    });
    for builder in [Pool::builder(), Pool::builder().fork_each_call()] {
        let pool = builder
            .workers(1)
            .task_timeout(timeout)
            .grace(BRIEF)
            .build()
            .unwrap();
        for way in 0..4 {
            let result = futures_executor::block_on(pool.submit(&ctx, way, print_and_end));
            assert_eq!(result.is_ok(), way == 0);
            check("call", way.into());
        }
        pool.map_each(&ctx, 0..4, print_and_end, |it| {
            check("pool's map", it.index)
        });
    }
    drop(redirection);
    assert_eq!(missing, [""; 0]);
}

fn an_unfinished_line_goes_out_while_its_task_runs() {
    let (log, is_seen) = (Log::new(), Flag::new());
    let _redirection = Redirection::of_output(&log.0);
    let result = Processes::new().scope(|g| {
        g.spawn(|_| {
            print!("Name: ");
            io::stdout().flush()?;
            is_seen.wait();
            Ok(())
        });
        eventually("the prompt is out", || log.text() == "Name: ");
        is_seen.set();
    });
    result.unwrap();
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    bytes
}

fn binary_output_and_a_line_without_end_lose_no_byte(way: Way) {
    let log = Log::new();
    let _redirection = Redirection::of_output(&log.0);
    let [result] = way.run([()], |_, ()| {
        io::stdout().write_all(&noise(MB))?;
        Ok(io::stdout().write_all(&vec![0; 5 * MB])?)
    });
    result.unwrap();
    assert!(log.bytes() == [noise(MB), vec![0; 5 * MB]].concat());
}

fn a_flood_from_several_threads_loses_no_byte(way: Way) {
    let log = Log::new();
    let redirection = Redirection::of_output(&log.0);
    let results = way.run([0, 3], |_, first: usize| {
        let flood = |task| {
            (0..LINES).for_each(|n| println!(r#"{{"task":{task},"n":{n},"text":"{:3000}"}}"#, ""))
        };
        thread::scope(|scope| (first..first + 3).for_each(|it| _ = scope.spawn(move || flood(it))));
        Ok(())
    });
    drop(redirection);
    results.into_iter().for_each(Result::unwrap);
    assert_whole_and_in_order(&log.text(), 6, 1);
}

fn a_terminal_is_left_as_it_is(way: Way) {
    let (terminal, log) = (nix::pty::openpty(None, None).unwrap(), Log::new());
    let redirection = Redirection::of_both(&terminal.slave, &log.0);
    let [result] = way.run([()], |_, ()| {
        Ok([io::stdout().is_terminal(), io::stderr().is_terminal()])
    });
    drop(redirection);
    assert_eq!(result.unwrap(), [true, false]);
}

fn output_goes_where_the_stream_points_now_and_the_first_one_ends() {
    let ((reader, writer), log) = (io::pipe().unwrap(), Log::new());
    let redirection = Redirection::of_both(&writer, &writer);
    drop(writer);
    let pool = Pool::new(2).unwrap();
    let say = |text: &str| {
        pool.call(&Context::new(), text.to_owned(), |_, it| {
            Ok(writeln!(io::stdout(), "{it}")?)
        })
    };
    let first = say("starting");
    dup2_stdout(&log.0).and(dup2_stderr(&log.0)).unwrap();
    let (text, second) = (io::read_to_string(reader).unwrap(), say("running"));
    drop(redirection);
    first.and(second).unwrap();
    assert_eq!([text, log.text()], ["starting\n", "running\n"]);
}

fn the_caller_may_hold_the_lock_of_its_output(way: Way) {
    let log = Log::new();
    let _redirection = Redirection::of_output(&log.0);
    let _locks = (io::stdout().lock(), io::stderr().lock());
    let [result] = way.run([()], |_, ()| Ok(writeln!(io::stdout(), "heard")?));
    assert_eq!((result.unwrap(), &*log.text()), ((), "heard\n"));
}

/// One that kept `stdout().lock()` while it waits would stall each reply.
fn a_logging_thread_that_locks_for_each_line_stalls_no_reply() {
    let log = |_: &Context, ()| {
        let (lines, queue) = mpsc::sync_channel(0);
        thread::spawn(move || queue.iter().for_each(|line: &str| println!("{line}")));
        ["one", "two"]
            .into_iter()
            .try_for_each(|it| lines.send(it))?;
        // The thread outlives the task.
        std::mem::forget(lines);
        Ok(())
    };
    let pool = Pool::new(1).unwrap();
    pool.call(&Context::new(), (), log).unwrap();
}

fn a_flood_keeps_no_fork_from_happening() {
    let null = std::fs::File::create("/dev/null").unwrap();
    let _redirection = Redirection::of_output(&null);
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let flood = |ctx: &Context, ()| -> anyhow::Result<()> {
        loop {
            ctx.check()?;
            println!("{:1000}", "");
        }
    };
    let floods = [(); 2].map(|()| pool.submit(&ctx, (), flood));
    let values = Processes::new()
        .limit(2)
        .scope(|g| (0..50).for_each(|n| g.spawn(move |_| Ok(n))));
    assert_eq!(values.unwrap().len(), 50);
    ctx.cancel();
    assert!(
        floods
            .into_iter()
            .all(|it| it.wait().unwrap_err().kind() == ErrorKind::Cancelled)
    );
}

fn past_the_allowance_of_descriptors_a_worker_prints_directly() {
    const TASKS: usize = 100;
    let (output, errors) = (Log::new(), Log::new());
    let redirection = Redirection::of_both(&output.0, &errors.0);
    set_limit(libc::RLIMIT_NOFILE as _, 1024);
    let open = || std::fs::read_dir("/dev/fd").unwrap().count();
    let (before, has_counted, mut most) = (open(), Flag::new(), 0);
    let result = Processes::new().limit(TASKS).scope(|g| {
        for _ in 0..TASKS {
            g.spawn(|_| {
                has_counted.wait();
                Ok(writeln!(io::stdout(), "line")?)
            });
        }
        most = open();
        has_counted.set();
    });
    let after = open();
    drop(redirection);
    result.unwrap();
    assert!(
        (40..=64).contains(&(most - before)) && after == before,
        "{before} {most} {after}"
    );
    assert_eq!(output.text(), "line\n".repeat(TASKS));
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        every_line_in_a_file_is_whole,
        the_lines_of_quick_items_are_whole,
        binary_output_and_a_line_without_end_lose_no_byte,
        a_flood_from_several_threads_loses_no_byte,
        a_terminal_is_left_as_it_is,
        the_caller_may_hold_the_lock_of_its_output,
    ];
    all.extend(cases![
        every_line_in_a_pipe_is_whole_beside_the_programs_own,
        what_a_task_printed_comes_before_its_outcome_in_its_order,
        an_unfinished_line_goes_out_while_its_task_runs,
        output_goes_where_the_stream_points_now_and_the_first_one_ends,
        a_logging_thread_that_locks_for_each_line_stalls_no_reply,
        a_flood_keeps_no_fork_from_happening,
        past_the_allowance_of_descriptors_a_worker_prints_directly,
    ]);
    all
}
