//! A task's context works in full in its process.

use crate::support::{BRIEF, announce, assert_says};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::Case;
use multi_thread::Threads;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

/// Runs `task`, and cancels it with "enough" once it has announced itself at the path.
fn cancel_midway<T>(
    way: &Way,
    task: fn(&Context, PathBuf) -> anyhow::Result<T>,
) -> Result<T, multi_proc::TaskError>
where
    T: serde::Serialize + serde::de::DeserializeOwned,
{
    let dir = tempfile::tempdir().unwrap();
    let (ctx, path) = (Context::new(), dir.path().join("pid"));
    // A thread would stop the fork, so a process does the waiting.
    let watcher = Processes::new().group();
    let watched = path.clone();
    watcher.spawn(move |_| Ok(crate::support::wait_for_pid(&watched)));
    let target = ctx.clone();
    let _guard = watcher
        .done()
        .on_cancel(move || target.cancel_with(anyhow::anyhow!("enough")));
    let [result] = way.run_under(&ctx, [path], task);
    watcher.wait().unwrap();
    result
}

fn children_callbacks_and_the_cause_all_see_a_cancellation(way: Way) {
    let cause = cancel_midway(&way.grace(Duration::MAX), |ctx, path| {
        let (child, (tell, told)) = (ctx.child(), mpsc::channel());
        let _guard = ctx.on_cancel(move || tell.send(()).unwrap());
        announce(&path);
        told.recv()?;
        child.wait();
        Ok(child.cause().unwrap().to_string())
    });
    assert_eq!(cause.unwrap(), "enough");
}

fn a_nested_group_of_threads_is_cancelled_too(way: Way) {
    let result = cancel_midway(&way.grace(Duration::MAX), |ctx, path| {
        Ok(Threads::new().parent(ctx).scope(|g| {
            g.spawn(|ctx| {
                announce(&path);
                Ok(ctx.sleep(Duration::MAX)?)
            });
        })?)
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Cancelled);
}

fn a_task_that_ignores_a_cancellation_is_killed(way: Way) {
    let result: Result<(), _> = cancel_midway(&way.grace(BRIEF), |_, path| {
        announce(&path);
        crate::support::hang()
    });
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert_says(&error, "was killed");
}

fn the_callers_deadline_is_the_tasks(way: Way) {
    let hour = Duration::from_secs(3600);
    let ctx = Context::new().with_timeout(hour);
    let [left] = way.run_under(&ctx, [()], |ctx, ()| {
        Ok(ctx.deadline().unwrap() - std::time::Instant::now())
    });
    assert!((hour / 2..hour).contains(&left.unwrap()));
}

fn a_task_that_cancels_its_context_does_not_cancel_the_next(way: Way) {
    let results = way.run([(); 8], |ctx, ()| {
        let was_cancelled = ctx.is_cancelled();
        ctx.cancel();
        Ok(was_cancelled)
    });
    assert_eq!(results.map(Result::unwrap), [false; 8]);
}

fn nothing_runs_under_a_context_that_has_ended(way: Way) {
    let ctx = Context::new();
    ctx.cancel();
    for result in way.run_under(&ctx, [(); 3], |_, ()| Ok(())) {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Cancelled);
    }
}

fn a_task_can_fork_a_group_of_its_own(way: Way) {
    let [sum] = way.run([10], |ctx, n: u32| {
        let values = Processes::new().parent(ctx).map(0..n, |_, n| Ok(n));
        Ok(values.into_iter().sum::<Result<u32, _>>()?)
    });
    assert_eq!(sum.unwrap(), 45);
}

/// Each returns once the context has ended.
const WAITS: [fn(&Context); 7] = [
    Context::wait,
    |ctx| _ = ctx.sleep(Duration::MAX),
    |ctx| multi_testkit::eventually("it ends", || ctx.is_cancelled()),
    |ctx| {
        let (tell, told) = mpsc::channel();
        let _guard = ctx.on_cancel(move || tell.send(()).unwrap());
        told.recv().unwrap();
    },
    |ctx| {
        drop(
            multi_thread::Threads::new()
                .parent(ctx)
                .map([()], |ctx, ()| {
                    ctx.wait();
                    Ok(())
                }),
        )
    },
    |ctx| {
        drop(Processes::new().parent(ctx).map([()], |ctx, ()| {
            ctx.wait();
            Ok(())
        }))
    },
    |ctx| {
        drop(Processes::new().map([()], |_, ()| {
            ctx.wait();
            Ok(())
        }))
    },
];

/// Has a forked task wait in each way for `captured`, and for contexts that follow it.
fn wait_in_forks(captured: &Context) {
    let child = captured.child();
    let contexts: [&(dyn Fn() -> Context + Sync); 5] = [
        &|| captured.clone(),
        &|| child.clone(),
        &|| captured.child().child(),
        &|| Context::any([captured, &Context::new()]),
        &|| Context::all([captured, &child]),
    ];
    let ended = Processes::new().scope(|g| {
        for (context, wait) in contexts.iter().flat_map(|it| WAITS.map(|wait| (it, wait))) {
            g.spawn(move |_| {
                let context = context();
                wait(&context);
                context.wait();
                Ok(context.deadline().unwrap() <= std::time::Instant::now())
            });
        }
    });
    assert_eq!(ended.unwrap(), [true; 35]);
}

fn a_captured_context_ends_at_its_deadline_by_every_way_of_waiting() {
    let (calls, time) = (
        multi_testkit::Counter::new(),
        multi_testkit::scaled(Duration::from_millis(500)),
    );
    let (captured, count) = (Context::new().with_timeout(time), calls.clone());
    let _guard = captured.on_cancel(move || _ = count.increment());
    wait_in_forks(&captured);
    calls.wait_for(1);
    assert_eq!(calls.get(), 1, "only the parent runs its callback");
}

fn so_does_a_child_of_the_context_of_the_task_around(way: Way) {
    let way = way
        .task_timeout(multi_testkit::scaled(Duration::from_millis(500)))
        .grace(Duration::MAX);
    let [result] = way.run([()], |ctx, ()| {
        wait_in_forks(&ctx.child());
        Ok(())
    });
    result.unwrap();
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        so_does_a_child_of_the_context_of_the_task_around,
        children_callbacks_and_the_cause_all_see_a_cancellation,
        a_nested_group_of_threads_is_cancelled_too,
        a_task_that_ignores_a_cancellation_is_killed,
        the_callers_deadline_is_the_tasks,
        a_task_that_cancels_its_context_does_not_cancel_the_next,
        nothing_runs_under_a_context_that_has_ended,
        a_task_can_fork_a_group_of_its_own,
    ];
    all.extend(multi_testkit::cases![
        a_captured_context_ends_at_its_deadline_by_every_way_of_waiting
    ]);
    all
}
