//! `Descriptor`, and what happens when descriptors run short.

use super::{assert_codec, descriptor, file, limit_descriptors, null, open_descriptors};
use multi_proc::prelude::*;
use multi_proc::{Descriptor, Outcome};
use multi_testkit::{Case, cases};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::{iter, mem};

/// The end of a pipe from which `n` can be read.
fn holding(n: usize) -> Descriptor {
    let (reader, mut writer) = io::pipe().unwrap();
    write!(writer, "{n}").unwrap();
    descriptor(reader)
}

fn held(pipe: Descriptor) -> usize {
    io::read_to_string(file(pipe)).unwrap().parse().unwrap()
}

fn echo(_: &Context, pipe: Descriptor) -> anyhow::Result<Descriptor> {
    Ok(holding(held(pipe)))
}

#[track_caller]
fn assert_works(pool: &Pool) {
    let back = pool.call(&Context::new(), holding(7), echo);
    assert_eq!(held(back.unwrap()), 7);
}

fn a_worker_serves_a_connection_and_hands_it_back() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    client.write_all(b"ping").unwrap();
    let served = descriptor(listener.accept().unwrap().0);
    let back = pool.call(&ctx, served, |_, served| {
        let (mut socket, mut request) = (file(served), [0; 4]);
        socket.read_exact(&mut request)?;
        socket.write_all(&request.to_ascii_uppercase())?;
        Ok(descriptor(socket))
    });
    file(back.unwrap()).write_all(b", bye").unwrap();
    // It ends only once every copy is closed, the idle worker's too.
    assert_eq!(io::read_to_string(client).unwrap(), "PING, bye");
}

/// macOS would discard the input of a socket that nobody has open.
fn a_worker_keeps_what_it_sends_open_until_the_parent_has_it() {
    use multi_proc::ReplySender;
    use nix::sys::signal::{Signal, kill};
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::{thread, time::Duration};

    fn send_to_a_stopped_parent(
        _: &Context,
        (): (),
        out: &mut ReplySender<Descriptor>,
    ) -> anyhow::Result<()> {
        let (parent, has_returned) = (nix::unistd::getppid(), AtomicBool::new(false));
        kill(parent, Signal::SIGSTOP)?;
        let state = || {
            let mut ps = std::process::Command::new("ps");
            ps.args(["-o", "state=", "-p", &parent.to_string()]);
            ps.output().unwrap().stdout
        };
        while !state().contains(&b'T') {}
        let returned_early = thread::scope(|s| {
            let waker = s.spawn(|| {
                thread::sleep(Duration::from_millis(100));
                let returned_early = has_returned.load(SeqCst);
                kill(parent, Signal::SIGCONT).unwrap();
                returned_early
            });
            out.send(&holding(7)).unwrap();
            has_returned.store(true, SeqCst);
            waker.join().unwrap()
        });
        anyhow::ensure!(!returned_early, "the task could have closed it");
        Ok(())
    }
    let pool = Pool::new(1).unwrap();
    let replies = pool.submit_streaming(&Context::new(), (), send_to_a_stopped_parent);
    let numbers = Vec::from_iter(replies.into_iter().map(|it| held(it.unwrap())));
    assert_eq!(numbers, [7]);
}

fn what_arrives_is_closed_on_exec() {
    fn is_marked(it: &Descriptor) -> bool {
        // SAFETY: the call takes no pointer.
        unsafe { libc::fcntl(it.as_fd().as_raw_fd(), libc::F_GETFD) == libc::FD_CLOEXEC }
    }
    let call = multi_proc::isolate(null(), |_, it| Ok((is_marked(&it), it)));
    let (in_worker, back) = call.unwrap();
    assert!(in_worker && is_marked(&back));
}

fn a_forked_task_cannot_return_one() {
    let mut results = Processes::new().map([()], |_, ()| Ok(null()));
    assert_codec(results.remove(0), "`Pool` task");
}

fn up_to_250_pass_each_way_in_order_and_more_fail_alone() {
    limit_descriptors(1024);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let pipes = |count| (0..count).map(holding).collect::<Vec<_>>();
    let call = |count, extra: usize| {
        pool.call(&ctx, (pipes(count), extra), |_, (mut pipes, extra)| {
            pipes.extend(iter::repeat_with(null).take(extra));
            Ok(pipes)
        })
    };
    assert_codec(call(251, 0), "more than 250");
    assert_codec(call(250, 1), "more than 250");
    assert!(call(250, 0).unwrap().into_iter().map(held).eq(0..250));
    assert_eq!(pool.stats().restarts, 0);
}

/// Takes all of this process's descriptors but `spare`.
fn use_up(spare: usize) -> Vec<File> {
    limit_descriptors(64);
    let mut files: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
    files.truncate(files.len() - spare);
    files
}

fn a_value_fails_alone_when_the_parent_has_too_few_left() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_works(&pool);
    let before = open_descriptors();
    for spare in 0..4 {
        let files = use_up(spare);
        let four = pool.call(&ctx, (), |_, ()| Ok([(); 4].map(|()| null())));
        assert_codec(four, "ulimit -n");
        assert_eq!(pool.call(&ctx, 1, |_, n: u8| Ok(n)).unwrap(), 1);
        drop(files);
        assert_eq!(open_descriptors(), before);
        assert_works(&pool);
    }
    assert_eq!(pool.stats().restarts, 0);
}

fn an_argument_fails_alone_when_the_worker_has_too_few_left() {
    thread_local!(static FILES: std::cell::Cell<Vec<File>> = Default::default());
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_works(&pool);
    let count = || pool.call(&ctx, (), |_, ()| Ok(open_descriptors())).unwrap();
    let before = count();
    for spare in 0..4 {
        let fill = pool.call(&ctx, spare, |_, spare| {
            FILES.set(use_up(spare));
            Ok(())
        });
        fill.unwrap();
        let four = pool.call(&ctx, [(); 4].map(|()| null()), |_, _| Ok(()));
        assert_codec(four, "ulimit -n");
        let free = pool.call(&ctx, (), |_, ()| Ok(FILES.take().len()));
        assert!(free.unwrap() > 0);
        assert_eq!(count(), before);
        assert_works(&pool);
    }
}

fn as_many_as_there_is_room_for_arrive() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_works(&pool);
    let _files = use_up(8);
    let four = pool.call(&ctx, (), |_, ()| Ok([0, 1, 2, 3].map(holding)));
    assert_eq!(four.unwrap().map(held), [0, 1, 2, 3]);
}

fn maps_and_streams_pass_far_more_than_the_limit() {
    const COUNT: usize = 800;
    limit_descriptors(256);
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let pipes = || (0..COUNT).map(holding);
    let numbers = pool.map(&ctx, pipes(), |_, pipe| Ok(held(pipe)));
    assert!(numbers.into_iter().map(Result::unwrap).eq(0..COUNT));

    let mut seen = 0;
    let mut check = |it: Outcome<Descriptor>| {
        assert_eq!(held(it.result.unwrap()), it.index);
        seen += 1;
    };
    pool.map_each(&ctx, pipes(), echo, &mut check);
    pool.map_each(&ctx, 0..COUNT, |_, n| Ok(holding(n)), &mut check);
    pool.stream(&ctx, pipes(), echo, |done| done.for_each(&mut check));
    assert_eq!(seen, 3 * COUNT);
}

fn every_worker_of_a_large_pool_gets_and_returns_its_own() {
    const WORKERS: usize = 80;
    limit_descriptors(1024);
    let (pool, ctx) = (Pool::new(WORKERS).unwrap(), Context::new());
    let [arrived, gate] = [(); 2].map(|()| Chan::<()>::sendable(4096).unwrap());
    let submit = |n| {
        let argument = (holding(n), arrived.clone(), gate.clone());
        pool.submit(&ctx, argument, |ctx, (pipe, arrived, gate)| {
            arrived.send(&())?;
            let _closed = gate.recv();
            echo(ctx, pipe)
        })
    };
    let calls: Vec<_> = (0..WORKERS).map(submit).collect();
    assert_eq!(arrived.iter().take(WORKERS).count(), WORKERS);
    gate.close();
    let numbers = calls.into_iter().map(|call| held(call.wait().unwrap()));
    assert!(numbers.eq(0..WORKERS));
}

/// Does as a C library that cleans up, and then opens files of its own.
fn close_all_and_reopen() {
    for fd in 3..1024 {
        // SAFETY: the worker's own code holds no descriptor here.
        unsafe { libc::close(fd) };
    }
    mem::forget([(); 8].map(|()| null()));
}

fn a_task_that_closes_every_descriptor_costs_no_other_task() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let close = |returns_one| {
        pool.call(&ctx, returns_one, |_, returns_one: bool| {
            close_all_and_reopen();
            Ok(returns_one.then(null))
        })
    };
    close(false).unwrap();
    assert_works(&pool);
    close(false).unwrap();
    let value = pool.call(&ctx, 3, |_, n| Ok(holding(n)));
    assert_eq!(held(value.unwrap()), 3);
    assert_codec(close(true), "closed");
    assert_works(&pool);
}

pub fn cases() -> Vec<Case> {
    cases![
        a_worker_serves_a_connection_and_hands_it_back,
        a_worker_keeps_what_it_sends_open_until_the_parent_has_it,
        what_arrives_is_closed_on_exec,
        a_forked_task_cannot_return_one,
        up_to_250_pass_each_way_in_order_and_more_fail_alone,
        a_value_fails_alone_when_the_parent_has_too_few_left,
        an_argument_fails_alone_when_the_worker_has_too_few_left,
        as_many_as_there_is_room_for_arrive,
        maps_and_streams_pass_far_more_than_the_limit,
        every_worker_of_a_large_pool_gets_and_returns_its_own,
        a_task_that_closes_every_descriptor_costs_no_other_task,
    ]
}
