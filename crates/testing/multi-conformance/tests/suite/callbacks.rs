//! Users' destructors and callbacks that run inside the library hold up nobody but their owner.

use crate::support::*;
use multi_testkit::cases;
use std::fmt;
use std::sync::Arc;

/// Calls its function when dropped. It serves as a capture and as a cause.
struct OnDrop(Box<dyn Fn() + Send + Sync>);

fn on_drop(call: impl Fn() + Send + Sync + 'static) -> OnDrop {
    OnDrop(Box::new(call))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0();
    }
}

impl fmt::Debug for OnDrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a cause")
    }
}

impl fmt::Display for OnDrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for OnDrop {}

fn a_cause_that_panics_when_dropped_harms_nobody(backend: impl Subject) {
    let bomb = || on_drop(|| panic!("bomb"));
    let values = backend.limit(1).scope(|g| {
        g.spawn(|context| {
            context.cancel_with(bomb());
            Ok(0)
        });
        g.spawn(|_| Ok(1));
        g.wait_timeout(NEVER).unwrap();
        g.context().cancel_with(bomb());
        g.context().cancel_with(bomb());
    });
    assert_eq!(values.unwrap(), [0, 1]);
}

fn a_cause_that_blocks_when_dropped_holds_up_no_deadline() {
    let (dropping, go) = (shared::<Flag>(), shared::<Flag>());
    // The callback has the timer's thread take the last hold on the cause.
    for timeout in (0..).map(|doublings| MOMENT * (1 << doublings)) {
        let timed = Context::new().with_timeout(timeout);
        let (holder, owner) = (Context::new(), std::thread::current().id());
        holder.cancel_with(on_drop(move || {
            if std::thread::current().id() != owner {
                dropping.set();
                go.wait();
            }
        }));
        let _guard = multi_core::backend::wake_on_cancel(&timed, move || drop(holder));
        if !timed.is_cancelled() {
            dropping.wait();
            break;
        }
    }
    Context::new().with_timeout(MOMENT).wait();
    go.set();
}

fn a_slow_done_callback_holds_up_no_task_and_no_wait(backend: impl Subject) {
    let (group, end, called, go) = (
        backend.group(),
        shared(),
        shared::<Flag>(),
        shared::<Flag>(),
    );
    group.spawn(held(end, 0));
    let _guard = group.done().on_cancel(|| {
        called.set();
        go.wait();
    });
    end.set();
    group.wait_timeout(NEVER).unwrap();
    called.wait();
    assert_eq!(group.wait().unwrap(), [0]);
    go.set();
}

fn tasks_start_and_end_beside_a_slow_done_callback(backend: impl Threaded) {
    let (group, end) = (backend.limit(1).group(), shared());
    let (called, go) = (shared::<Flag>(), shared::<Flag>());
    group.spawn(held(end, 0));
    let _guard = group.done().on_cancel(|| {
        called.set();
        go.wait();
    });
    end.set();
    called.wait();
    (1..4).for_each(|value| group.spawn(move |_| Ok(value)));
    assert_eq!(group.wait().unwrap(), [0, 1, 2, 3]);
    go.set();
}

fn done_has_ended_when_any_wait_returns<B: Subject>(backend: B) {
    let waits: [fn(B::Group, &Context); 3] = [
        |group, done| assert!(group.wait().is_ok() && done.is_cancelled()),
        |group, done| assert!(group.wait_timeout(NEVER).is_ok() && done.is_cancelled()),
        |group, done| assert!(group.completed().count() == 1 && done.is_cancelled()),
    ];
    for wait in waits {
        let (group, go) = (backend.group(), shared());
        group.spawn(held(go, 0));
        // Cancelling a long line takes a while.
        let mut line = vec![group.done()];
        (0..20_000).for_each(|at| line.push(line[at].child()));
        go.set();
        wait(group, &line[20_000]);
    }
}

fn a_nested_task_may_hold_the_last_handle_of_the_outer_group<B: Threaded>(backend: B) {
    for scoped in [true, false] {
        let (group, go, ended) = (
            Arc::new(backend.group()),
            shared::<Flag>(),
            shared::<Flag>(),
        );
        let handle = Arc::clone(&group);
        group.spawn(move |_| {
            go.wait();
            let task = move |_: &Context| Ok(Arc::strong_count(&handle));
            if scoped {
                B::make().scope(|g| g.spawn(task))?;
            } else {
                let inner = B::make().group();
                inner.spawn(task);
                inner.wait()?;
            }
            ended.set();
            Ok(0)
        });
        drop(group);
        go.set();
        ended.wait();
    }
}

fn a_task_that_the_outer_group_does_not_wait_for_waits_when_it_drops_that(backend: impl Threaded) {
    let (group, go) = (Arc::new(backend.group()), shared::<Flag>());
    let (handle, steps) = (Arc::clone(&group), shared::<Counter>());
    group.spawn(move |context| {
        let inner = Threads::new().group();
        inner.spawn(move |_| {
            go.wait();
            drop(handle);
            steps.set(steps.get() * 10);
            Ok(())
        });
        inner.detach();
        steps.increment();
        context.wait();
        std::thread::sleep(MOMENT);
        Ok(steps.increment())
    });
    steps.wait_for(1);
    drop(group);
    go.set();
    steps.wait_for(10);
    assert_eq!(steps.get(), 20);
}

fn a_skipped_closure_that_owns_groups_ends_them<B: Threaded>(backend: B) {
    let (outer, running) = (Arc::new(backend.limit(1).group()), shared());
    let (inner, handle, dropped) = (B::make().group(), Arc::clone(&outer), shared());
    inner.spawn(count_and_give_up(running));
    outer.spawn(count_and_give_up(running));
    let captures = (inner, handle, Tracked(dropped));
    outer.spawn(move |_| Ok(size_of_val(&captures)));
    running.wait_for(2);
    let context = outer.context().clone();
    drop(outer);
    context.cancel();
    dropped.wait_for(1);
}

/// Until it has been dropped, the closure is one of the tasks that the group counts.
fn a_closure_that_is_dropped_unrun_may_use_its_group(backend: impl Threaded) {
    let group = Arc::new(backend.limit(1).without_queue().group());
    let spawn = || {
        let handle = Arc::clone(&group);
        let capture = on_drop(move || {
            handle.spawn(|_| Ok(0));
            handle.completed().for_each(drop);
        });
        group.spawn(move |_| Ok(size_of_val(&capture)));
    };
    #[cfg(target_os = "linux")]
    {
        let _refusing = multi_testkit::NoNewThreads::begin();
        spawn();
    }
    group.context().cancel();
    spawn();
    assert!(group.wait_timeout(Duration::ZERO).is_ok());
}

fn a_skipped_closure_may_hold_the_last_handle_of_its_spawners_group<B: Threaded>(backend: B) {
    let (group, go, ended) = (
        Arc::new(backend.group()),
        shared::<Flag>(),
        shared::<Flag>(),
    );
    let handle = Arc::clone(&group);
    group.spawn(move |_| {
        go.wait();
        let other = B::make().group();
        other.context().cancel();
        other.spawn(move |_| Ok(Arc::strong_count(&handle)));
        ended.set();
        Ok(0)
    });
    drop(group);
    go.set();
    ended.wait();
}

pub fn cases() -> Vec<Case> {
    let mut cases = cases![a_cause_that_blocks_when_dropped_holds_up_no_deadline];
    cases.extend(on_every_backend![
        a_cause_that_panics_when_dropped_harms_nobody,
        a_slow_done_callback_holds_up_no_task_and_no_wait,
        done_has_ended_when_any_wait_returns,
    ]);
    cases.extend(on_thread_backends![
        tasks_start_and_end_beside_a_slow_done_callback,
        a_nested_task_may_hold_the_last_handle_of_the_outer_group,
        a_task_that_the_outer_group_does_not_wait_for_waits_when_it_drops_that,
        a_skipped_closure_that_owns_groups_ends_them,
        a_closure_that_is_dropped_unrun_may_use_its_group,
        a_skipped_closure_may_hold_the_last_handle_of_its_spawners_group,
    ]);
    cases
}
