//! Commands inside tasks.

use crate::support::*;
use multi_proc::{Pool, Processes};
use multi_pthread::Pthreads;
use multi_run::prelude::*;
use multi_run::{Cancelled, RunCommand};
use multi_testkit::{Case, cases};
use multi_thread::Threads;
use std::time::Duration;
use std::{process, thread};

pub fn all() -> Vec<Case> {
    cases![
        it_gives_up_on_threads,
        it_gives_up_on_pthreads,
        it_gives_up_on_processes,
        it_gives_up_on_a_pool_and_the_worker_goes_on,
        #[cfg(target_os = "linux")]
        a_worker_keeps_no_thread_or_descriptor_for_each_command,
        a_task_timeout_is_timed_out,
        the_deadline_of_a_captured_context_counts_in_a_child,
        the_command_of_a_killed_task_ends,
        a_process_can_fork_after_a_command,
    ]
}

fn echo(ctx: &Context, (): ()) -> anyhow::Result<Vec<u8>> {
    Ok(sh("echo hi").output_until(ctx)?.stdout)
}

fn resist(ctx: &Context, (): ()) -> anyhow::Result<Vec<u8>> {
    Ok(sh("trap '' TERM; note ready $$; exec sleep 60")
        .output_until(ctx)?
        .stdout)
}

fn gives_up(backend: impl Backend<Vec<u8>>) {
    let _dir = enter_temp_dir();
    assert_eq!(
        backend.scope(|g| g.spawn(|ctx| echo(ctx, ()))).unwrap(),
        [b"hi\n"]
    );

    let result = backend.until(Until::FirstError).scope(|g| {
        g.spawn(|ctx| resist(ctx, ()));
        g.spawn(|_| anyhow::bail!("saw {}", noted("ready")));
    });
    let errors = result.unwrap_err();
    assert_eq!((errors.len(), errors.cancelled()), (1, 1), "{errors}");
    assert_eq!(errors.first().index(), 1);
    assert_eq!(state(noted("ready")), None);
}

fn it_gives_up_on_threads() {
    gives_up(Threads::new().limit(2));
}

fn it_gives_up_on_pthreads() {
    gives_up(Pthreads::new().limit(2));
}

fn it_gives_up_on_processes() {
    gives_up(Processes::new().limit(2).grace(Duration::MAX));
}

fn it_gives_up_on_a_pool_and_the_worker_goes_on() -> anyhow::Result<()> {
    let _dir = enter_temp_dir();
    let pool = Pool::builder().workers(1).grace(Duration::MAX).build()?;
    let worker = || pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    let (ctx, before) = (Context::new(), worker()?);
    assert_eq!(pool.call(&ctx, (), echo)?, b"hi\n");
    let error = thread::scope(|s| {
        s.spawn(|| {
            noted("ready");
            ctx.cancel();
        });
        pool.call(&ctx, (), resist).unwrap_err()
    });
    assert_eq!(error.kind(), ErrorKind::Cancelled, "{error}");
    assert_eq!(state(noted("ready")), None);
    assert_eq!(pool.call(&Context::new(), (), echo)?, b"hi\n");
    assert_eq!(worker()?, before);
    Ok(())
}

#[cfg(target_os = "linux")]
fn a_worker_keeps_no_thread_or_descriptor_for_each_command() -> anyhow::Result<()> {
    fn held(ctx: &Context, _: usize) -> anyhow::Result<usize> {
        echo(ctx, ())?;
        let count = |dir| std::fs::read_dir(dir).map(Iterator::count);
        Ok(count("/proc/self/task")? + count("/proc/self/fd")?)
    }
    let (pool, ctx) = (Pool::new(1)?, Context::new());
    let called = (0..60).map(|item| pool.call(&ctx, item, held)).collect();
    for counts in [
        called,
        pool.map(&ctx, 0..60, held),
        Processes::new().limit(1).map(0..60, held),
    ] {
        let counts: Vec<_> = counts.into_iter().collect::<Result<_, _>>()?;
        assert!(counts[59] < counts[0] + 20, "{counts:?}");
    }
    Ok(())
}

const SOON: Duration = Duration::from_millis(100);

fn sleep(ctx: &Context) -> anyhow::Result<()> {
    sh("exec sleep 60").status_until(ctx)?;
    Ok(())
}

fn a_task_timeout_is_timed_out() {
    let processes = Processes::new().grace(Duration::MAX);
    for result in [
        processes.task_timeout(SOON).scope(|g| g.spawn(sleep)),
        Threads::new().task_timeout(SOON).scope(|g| g.spawn(sleep)),
    ] {
        let errors = result.unwrap_err();
        assert_eq!(errors.first().kind(), ErrorKind::TimedOut, "{errors}");
        assert!(errors.to_string().ends_with(": timed out"), "{errors}");
        assert!(errors.find::<Cancelled>().is_some(), "{errors}");
    }
}

fn the_deadline_of_a_captured_context_counts_in_a_child() {
    let captured = Context::new().with_timeout(SOON);
    let errors = Processes::new()
        .scope(|g| g.spawn(|_| sleep(&captured)))
        .unwrap_err();
    assert!(errors.to_string().ends_with(": timed out"), "{errors}");
}

fn the_command_of_a_killed_task_ends() {
    let _dir = enter_temp_dir();
    let backend = Processes::new().grace(Duration::ZERO);
    let result = backend.scope(|g| {
        g.spawn(|_| resist(&Context::new(), ()));
        noted("ready");
        g.context().cancel();
    });
    assert!(result.is_err());
    assert_ends("ready");
}

fn a_process_can_fork_after_a_command() -> anyhow::Result<()> {
    let run_then_fork = |ctx: &Context| {
        echo(ctx, ())?;
        Ok(Processes::new().scope(|g| g.spawn(|ctx| echo(ctx, ())))?)
    };
    run_then_fork(&Context::new())?;
    Processes::new().scope(|g| g.spawn(run_then_fork))?;
    Ok(())
}
