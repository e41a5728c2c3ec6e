//! All of a pool works inside the sandbox.

use crate::support::{MB, assert_no_children, assert_says, hang, has_ended, read_null, signal};
use crate::ways::{LANDLOCK_6, Way, call, each_way, needing};
use multi_proc::{Chan, Context, Descriptor, ErrorKind, ReplySender, SharedBytes};
use multi_testkit::{Case, cases, eventually};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, process, thread};

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        threads_clocks_and_randomness,
        maps_streams_and_futures,
        large_values,
        streamed_replies,
        shared_bytes,
        descriptors,
        a_connection_that_is_passed_in,
        a_channel_is_refused,
        time_outs_and_cancellation,
        crashes_and_panics,
        carried_errors_and_captured_output,
        recycling,
        sigterm_and_idle_timeout,
    ];
    all.extend(cases![a_state]);
    all.extend(needing(LANDLOCK_6, cases![a_state_under_fork_each_call]));
    all
}

fn threads_clocks_and_randomness(way: Way) {
    let task: fn(&Context, ()) -> _ = |_, ()| {
        let began = Instant::now();
        let group = multi_thread::Threads::new();
        let squares = multi_proc::Backend::map(&group, 1..4_u32, |_, n| Ok(n * n));
        thread::sleep(Duration::from_millis(2));
        anyhow::ensure!(began.elapsed() >= Duration::from_millis(2));
        anyhow::ensure!(SystemTime::now() > SystemTime::UNIX_EPOCH);
        anyhow::ensure!(thread::available_parallelism()?.get() > 0);
        let map: HashMap<_, _> = squares.into_iter().flatten().zip(1..).collect();
        Ok((map, rand::random::<u128>()))
    };
    let [first, second] = [(); 2].map(|()| way.confined().isolate((), task).unwrap());
    assert_eq!(first.0, HashMap::from([(1, 1), (4, 2), (9, 3)]));
    assert_ne!(first.1, second.1);
}

fn maps_streams_and_futures(way: Way) {
    let (pool, ctx) = (way.confined().workers(3).build().unwrap(), Context::new());
    let double: fn(&Context, usize) -> _ = |_, n| Ok(2 * n);
    let count = if way == Way::Fork { 60 } else { 20_000 };
    let is_right = |values: Vec<usize>| values.into_iter().eq((0..count).map(|n| 2 * n));
    assert!(is_right(
        pool.map(&ctx, 0..count, double)
            .into_iter()
            .flatten()
            .collect()
    ));
    assert!(is_right(pool.stream(&ctx, 0..count, double, |it| {
        it.flat_map(|it| it.result).collect()
    })));
    let calls =
        futures_util::future::try_join_all((0..count).map(|n| pool.submit(&ctx, n, double)));
    assert!(is_right(futures_executor::block_on(calls).unwrap()));
    assert_eq!(
        (pool.stats().succeeded, pool.stats().restarts),
        (3 * count as u64, 0)
    );
    pool.shutdown(Duration::from_secs(30)).unwrap();
    assert_no_children();
}

fn large_values(way: Way) {
    let pool = way.confined().build().unwrap();
    for len in [0, 20_000, 8 * MB, 1] {
        let sent = ("é".repeat(len), Vec::from_iter(0..len as u32 / 8));
        assert!(call(&pool, sent.clone(), |_, it| Ok(it)).unwrap() == sent);
    }
}

fn streamed_replies(way: Way) {
    let pool = way.confined().build().unwrap();
    // Each is many windows long, and the second comes after a crash.
    for crashes in [false, true, false, false] {
        let replies = pool.submit_streaming(
            &Context::new(),
            crashes,
            |_, crashes, out: &mut ReplySender<u32>| {
                (0..20_000).try_for_each(|n| out.send(&n))?;
                if crashes { process::abort() } else { Ok(()) }
            },
        );
        let (values, errors): (Vec<_>, Vec<_>) = replies.into_iter().partition(Result::is_ok);
        assert!(values.into_iter().flatten().eq(0..20_000));
        assert_eq!(errors.len(), usize::from(crashes));
    }
}

fn shared_bytes(way: Way) {
    let sent = SharedBytes::build(MB, |bytes| bytes.fill(7)).unwrap();
    for builder in [way.confined(), way.confined().memory_limit(64 * MB)] {
        let returned = builder.isolate(sent.clone(), |_, sent| {
            let copy = SharedBytes::from_slice(&sent)?;
            Ok([
                SharedBytes::build(MB, |it| it.copy_from_slice(&sent))?,
                copy,
                sent,
            ])
        });
        assert!(returned.unwrap().iter().all(|it| *it == sent));
    }
}

fn pipe_with(text: &str) -> Descriptor {
    let (reader, mut writer) = io::pipe().unwrap();
    writer.write_all(text.as_bytes()).unwrap();
    OwnedFd::from(reader).into()
}

fn text_in(pipe: Descriptor) -> String {
    io::read_to_string(File::from(OwnedFd::from(pipe))).unwrap()
}

fn descriptors(way: Way) {
    let (pool, ctx) = (way.confined().workers(2).build().unwrap(), Context::new());
    let texts = || (0..100).map(|n| n.to_string());
    let echoed = pool.stream(
        &ctx,
        texts().map(|it| pipe_with(&it)),
        |_, pipe| Ok(pipe_with(&text_in(pipe))),
        |all| Vec::from_iter(all.map(|it| text_in(it.result.unwrap()))),
    );
    assert!(echoed.into_iter().eq(texts()));
    let made = pool.map(&ctx, texts(), |_, text| Ok(pipe_with(&text)));
    assert!(made.into_iter().map(|it| text_in(it.unwrap())).eq(texts()));
    let streamed = pool.submit_streaming(&ctx, (), |_, (), out: &mut ReplySender<Descriptor>| {
        Ok((0..100).try_for_each(|n| out.send(&pipe_with(&n.to_string())))?)
    });
    assert!(
        streamed
            .into_iter()
            .map(|it| text_in(it.unwrap()))
            .eq(texts())
    );
}

fn a_connection_that_is_passed_in(way: Way) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let served =
        way.confined()
            .isolate(Descriptor::from(OwnedFd::from(listener)), |_, listener| {
                let (mut stream, _) = TcpListener::from(OwnedFd::from(listener)).accept()?;
                stream.set_nodelay(true)?;
                stream.set_write_timeout(Some(Duration::from_secs(60)))?;
                Ok(stream.write_all(b"hello")?)
            });
    served.unwrap();
    let mut greeting = String::new();
    client.read_to_string(&mut greeting).unwrap();
    assert_eq!(greeting, "hello");
}

fn a_channel_is_refused(way: Way) {
    let (pool, chan) = (way.confined().build().unwrap(), || {
        Chan::<u8>::sendable(4096).unwrap()
    });
    let errors = [
        call(&pool, chan(), |_, _| Ok(())).unwrap_err(),
        call(&pool, Chan::<u8>::new().unwrap(), |_, _| Ok(())).unwrap_err(),
        call(&pool, (), |_, ()| Ok(Chan::<u8>::sendable(4096)?)).unwrap_err(),
        pool.map(&Context::new(), [Some(chan())], |_, _| Ok(()))
            .remove(0)
            .unwrap_err(),
        way.confined().build_with(chan(), Ok).unwrap_err(),
    ];
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::Codec);
        assert_says(&error, "submit_streaming");
    }
    way.plain().isolate(chan(), |_, _| Ok(())).unwrap();
}

fn time_outs_and_cancellation(way: Way) {
    let builder = way.confined().grace(Duration::from_millis(50));
    let pool = builder
        .clone()
        .task_timeout(Duration::from_millis(200))
        .build()
        .unwrap();
    let error = call::<(), ()>(&pool, (), |_, ()| hang()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);

    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    let mut running = pool
        .submit_streaming(&ctx, (), |_, (), out: &mut ReplySender<u32>| {
            out.send(&process::id())?;
            hang()
        })
        .into_iter();
    let (pid, waiting) = (
        running.next().unwrap().unwrap(),
        pool.submit(&ctx, (), |_, ()| Ok(())),
    );
    ctx.cancel();
    assert_eq!(
        running.next().unwrap().unwrap_err().kind(),
        ErrorKind::Cancelled
    );
    assert_eq!(waiting.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(has_ended(pid));
    assert_eq!(call(&pool, 1, |_, n| Ok(n + 1)).unwrap(), 2);
}

fn crashes_and_panics(way: Way) {
    let pool = way.confined().build().unwrap();
    let crash = call(&pool, (), |_, ()| Ok(read_null())).unwrap_err();
    assert_eq!(
        crash.kind(),
        ErrorKind::Crashed {
            signal: libc::SIGSEGV
        }
    );
    if cfg!(feature = "backtrace") {
        assert!(
            crash.backtrace().unwrap().contains("read_null"),
            "{crash:?}"
        );
    }
    let exit = call::<(), ()>(&pool, (), |_, ()| process::exit(3)).unwrap_err();
    assert_eq!(exit.kind(), ErrorKind::Exited { code: 3 });
    let abort = call::<(), ()>(&pool, (), |_, ()| process::abort()).unwrap_err();
    assert_eq!(
        abort.kind(),
        ErrorKind::Crashed {
            signal: libc::SIGABRT
        }
    );
    let panic = call::<(), ()>(&pool, (), |_, ()| panic!("on purpose")).unwrap_err();
    assert_eq!(panic.to_string(), "panicked: on purpose");
    assert!(format!("{panic:?}").contains("features.rs:"), "{panic:?}");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct BadInput(pub String);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

fn carried_errors_and_captured_output(way: Way) {
    let builder = way.confined().carry_error::<BadInput>().capture_output(100);
    let failed = builder.isolate::<(), ()>((), |_, ()| {
        println!("a\tline");
        Err(BadInput("two\nlines".into()).into())
    });
    let error = failed.unwrap_err();
    assert_eq!(error.downcast_ref(), Some(&BadInput("two\nlines".into())));
    assert_eq!(error.output(), Some("a\tline\n"));
}

/// The pid of the worker, which its forks inherit.
static WORKER: std::sync::OnceLock<u32> = std::sync::OnceLock::new();

fn note_worker() -> anyhow::Result<()> {
    WORKER.get_or_init(process::id);
    Ok(())
}

fn worker_pid(_: &Context, (): ()) -> anyhow::Result<u32> {
    Ok(*WORKER.get().unwrap())
}

fn recycling(way: Way) {
    for (tasks, workers) in [(1, 12), (3, 4)] {
        let pool = way
            .confined()
            .on_start(note_worker)
            .recycle_after(tasks)
            .build()
            .unwrap();
        let pids = pool.map(&Context::new(), [(); 12], worker_pid);
        assert_eq!(
            BTreeSet::from_iter(pids.into_iter().map(Result::unwrap)).len(),
            workers
        );
        eventually("the last is replaced", || {
            pool.stats().restarts == workers as u64
        });
    }
}

fn sigterm_and_idle_timeout(way: Way) {
    let builder = way.confined().on_start(note_worker);
    for has_timeout in [false, true] {
        let time = Duration::from_millis(if has_timeout { 20 } else { 600_000 });
        let pool = builder.clone().idle_timeout(time).build().unwrap();
        let pid = call(&pool, (), worker_pid).unwrap();
        if !has_timeout {
            signal(pid, libc::SIGTERM);
        }
        eventually("it has left", || has_ended(pid));
        assert_ne!(call(&pool, (), worker_pid).unwrap(), pid);
    }
}

fn counts_in_state(way: Way) -> [u32; 3] {
    let pool = way
        .confined()
        .build_with(pipe_with("10"), |it| Ok(text_in(it).parse::<u32>()?))
        .unwrap();
    let count = |_: &Context, count: &mut u32, ()| Ok(std::mem::replace(count, *count + 1));
    [(); 3].map(|()| pool.call(&Context::new(), (), count).unwrap())
}

fn a_state() {
    assert_eq!(counts_in_state(Way::Worker), [10, 11, 12]);
}

fn a_state_under_fork_each_call() {
    assert_eq!(counts_in_state(Way::Fork), [10, 10, 10]);
}
