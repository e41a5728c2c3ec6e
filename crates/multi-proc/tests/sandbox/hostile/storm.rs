//! Seeded workers that have been taken over, beside a sound one in the same pool.
//!
//! `MULTI_HOSTILE_SECONDS` says how long it runs, and `MULTI_HOSTILE_SEED` from which seed.

use super::moves::{Value, play};
use crate::support::{MB, assert_no_children};
use crate::ways::{Way, count_descriptors};
use multi_proc::{Context, Descriptor, ErrorKind, ReplySender, Sandbox, StatefulPool, TaskError};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::dup2_stdout;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

/// Only the worker in the first slot has one, and that worker is never taken over.
type Witness = Option<File>;
type Pool = StatefulPool<Witness>;

const ATTACKERS: usize = 3;

pub fn seconds() -> u64 {
    number_in("MULTI_HOSTILE_SECONDS").unwrap_or(3)
}

fn number_in(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|it| it.parse().unwrap())
}

/// `None` where the worker has not played.
fn attack(_: &Context, witness: &mut Witness, seed: u64) -> anyhow::Result<Option<Value>> {
    witness.is_none().then(|| play(seed)).transpose()
}

struct CheckingLogger;

impl log::Log for CheckingLogger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        // A panic in a logger goes no further.
        if format!("{}{}", record.target(), record.args()).contains(char::is_control) {
            eprintln!("a record has a control character: {record:?}");
            std::process::abort();
        }
    }

    fn flush(&self) {}
}

/// Uses a result as a caller would, and says whether the task has played.
fn use_result(result: Result<Option<Value>, TaskError>) -> bool {
    match &result {
        Ok(Some(Value::Bytes(all))) => {
            let read = || Vec::from_iter(all.iter().flat_map(|it| it.iter().step_by(512).copied()));
            let before = read();
            thread::sleep(Duration::from_millis(2));
            assert!(before == read());
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
        _ => {}
    }
    !matches!(result, Ok(None))
}

fn attack_once(pool: &Pool, seed: u64) -> usize {
    let ctx = Context::new();
    let results = match seed % 4 {
        0 => pool.map(&ctx, [seed; 3], attack),
        1 => {
            let task = |ctx: &Context, witness: &mut Witness, seed, out: &mut ReplySender<_>| {
                Ok(out.send(&attack(ctx, witness, seed)?)?)
            };
            return (pool
                .submit_streaming(&ctx, seed, task)
                .into_iter()
                .map(use_result))
            .max()
            .map_or(1, usize::from);
        }
        2 => vec![pool.call(
            &ctx.with_timeout(Duration::from_millis(seed % 50)),
            seed,
            attack,
        )],
        _ => vec![pool.call(&ctx, seed, attack)],
    };
    results.into_iter().map(use_result).filter(|&it| it).count()
}

/// A call that a hostile worker has got can give anything. So the sound one says through a pipe, which the
/// others close as they start, which calls it has had.
fn is_answered_soundly(pool: &Pool, witness: &mut PipeReader, number: u64) -> bool {
    let text = |number: u64| number.to_string().repeat(number as usize % 3000);
    let answer = pool.call(&Context::new(), number, |_, witness, number| {
        witness.iter_mut().try_for_each(|it| it.write_all(b"x"))?;
        Ok(number.to_string().repeat(number as usize % 3000))
    });
    let was_sound = witness.read(&mut [0]).is_ok();
    match answer {
        // A busy machine may keep any worker from running.
        Err(error) if error.kind() == ErrorKind::TimedOut => return false,
        answer if was_sound => assert!(answer.unwrap() == text(number)),
        _ => {}
    }
    was_sound
}

pub fn the_parent_and_the_other_workers_are_unharmed(way: Way) {
    log::set_logger(&CheckingLogger).unwrap();
    log::set_max_level(log::LevelFilter::Info);
    dup2_stdout(File::create("/dev/null").unwrap()).unwrap();
    let memory = || multi_os::own_memory().unwrap().resident;
    let (memory_before, descriptors) = (memory(), count_descriptors());
    let builder = way
        .plain()
        .workers(1 + ATTACKERS)
        .sandbox(Sandbox::new().read("/proc"));
    let builder = builder.task_timeout(Duration::from_millis(60));
    let builder = builder
        .grace(Duration::from_millis(10))
        .max_result_size(4 * MB);
    let (mut witness, writer) = io::pipe().unwrap();
    fcntl(&witness, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    let keep = |writer: Descriptor| {
        let is_sound = multi_proc::worker_index() == Some(0);
        Ok(is_sound.then(|| File::from(OwnedFd::from(writer))))
    };
    let pool = builder
        .build_with(OwnedFd::from(writer).into(), keep)
        .unwrap();

    let first = number_in("MULTI_HOSTILE_SEED").unwrap_or_else(|| fastrand::u64(..1 << 48));
    eprintln!("MULTI_HOSTILE_SEED={first}");
    let (seed, plays, answers) = (AtomicU64::new(first), AtomicU64::new(0), AtomicU64::new(0));
    let end = Instant::now() + Duration::from_secs(seconds());
    let goes_on = || Instant::now() < end || plays.load(Relaxed) < 20 || answers.load(Relaxed) < 20;
    let (mut most_descriptors, mut most_memory) = (0, 0);
    thread::scope(|scope| {
        for _ in 0..ATTACKERS {
            scope.spawn(|| {
                while goes_on() {
                    plays.fetch_add(
                        attack_once(&pool, seed.fetch_add(1, Relaxed)) as u64,
                        Relaxed,
                    );
                }
            });
        }
        while goes_on() {
            answers.fetch_add(
                is_answered_soundly(&pool, &mut witness, fastrand::u64(..)).into(),
                Relaxed,
            );
            most_descriptors = most_descriptors.max(count_descriptors());
            most_memory = most_memory.max(memory().saturating_sub(memory_before));
        }
    });
    eprintln!(
        "{plays:?} plays, {answers:?} sound answers, {} restarts; at most {most_descriptors} descriptors and {} MiB more",
        pool.stats().restarts,
        most_memory as usize / MB,
    );
    drop((pool, witness));
    assert_no_children();
    multi_testkit::eventually("the descriptors are closed", || {
        count_descriptors() == descriptors
    });
    // A sanitizer keeps freed memory.
    let sanitizers = if env::var_os("ASAN_OPTIONS").is_some() {
        1024
    } else {
        0
    };
    assert!(most_descriptors < 3000 && (most_memory as usize) < (128 + sanitizers) * MB);
}
