//! Safe code that reaches a group or a pool from where it is least expected.

use multi_core::backend::{Config, Engine, Label, Want, abandon, map_on_threads};
use multi_core::catch;
use multi_proc::ProcessGroup;
use multi_proc::prelude::*;
use multi_pthread::{PthreadGroup, Pthreads};
use multi_testkit::{Suite, cases};
use multi_thread::{ThreadGroup, Threads};
use serde::{Deserialize, Deserializer, Serialize};
use std::any::Any;
use std::cell::Cell;
use std::process::ExitCode;
use std::sync::mpsc::channel;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

fn drop_at_thread_exit(value: impl Any) {
    thread_local!(static KEPT: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) });
    KEPT.set(Some(Box::new(value)));
}

/// Such a scope could not wait for its tasks if its body panicked.
fn a_task_cannot_use_its_own_group_as_a_scope() {
    let group: ThreadGroup<()> = Threads::new().group();
    let ((give, take), (tell, told)) = (channel::<ThreadGroup<()>>(), channel());
    group.spawn(move |_| {
        let own = take.recv()?;
        let map = || map_on_threads(own, &Config::default(), 0..1, |_, _| Ok(()));
        Ok(tell.send(catch(map))?)
    });
    give.send(group).unwrap();
    let error = told.recv().unwrap().unwrap_err().to_string();
    assert!(error.contains("its own group as a scope"), "{error}");
}

fn no_value_is_left_for_a_worker_that_outlives_its_group() {
    let (group, value) = (Threads::new().group(), Arc::new(()));
    let (finish, release) = (Context::new(), Context::new());
    let (tell, told) = channel();
    let signal = finish.clone();
    group.spawn(move |_| {
        signal.wait();
        Ok(Arc::new(()))
    });
    // This keeps the worker, and so its hold on the queue.
    let signal = release.clone();
    let _guard = group.done().on_cancel(move || {
        tell.send(()).unwrap();
        signal.wait();
    });
    finish.cancel();
    told.recv().unwrap();

    abandon(&group);
    group.outcomes(|outcomes| outcomes.store(&Label::unnamed(1), Ok(Arc::clone(&value))));
    drop(group);
    assert_eq!(Arc::strong_count(&value), 1);
    release.cancel();
}

fn a_thread_local_can_hold_the_last_handle_of_its_pthread_group() {
    let group: Arc<PthreadGroup<()>> = Arc::new(Pthreads::new().group());
    let (handle, (alive, dropped)) = (Arc::clone(&group), channel::<()>());
    let (go, wait) = channel();
    let context = group.context().clone();
    group.spawn(move |_| {
        drop_at_thread_exit((handle, alive));
        Ok(wait.recv()?)
    });
    drop(group);
    go.send(()).unwrap();
    dropped.recv().unwrap_err();
    assert!(context.is_cancelled());
}

fn a_thread_local_can_spawn_into_its_full_pthread_group() {
    struct Spawns(Arc<PthreadGroup<u8>>);
    impl Drop for Spawns {
        fn drop(&mut self) {
            self.0.spawn(|_| Ok(2));
        }
    }
    let group = Arc::new(Pthreads::new().limit(1).queue(0).group());
    let spawns = Spawns(Arc::clone(&group));
    group.spawn(|_| {
        drop_at_thread_exit(spawns);
        Ok(1)
    });
    let values: Vec<_> = group.completed().map(|it| it.result.unwrap()).collect();
    assert_eq!(values, [1, 2]);
}

fn a_forked_child_cannot_drive_the_engines_of_its_parent() {
    thread_local!(static PROCESSES: ProcessGroup<()> = Processes::new().group());
    let threads: PthreadGroup<()> = Pthreads::new().group();
    threads.spawn(|_| Ok(()));
    PROCESSES.with(|group| {
        group.spawn(|context| {
            context.wait();
            Ok(())
        });
    });
    let driven = Processes::new().scope(|scope| {
        scope.spawn(|_| {
            Ok([
                PROCESSES.with(|group| group.block(Want::Idle, Some(Instant::now()), || false)),
                threads.block(Want::Idle, None, || threads.roll().is_idle()),
                threads.keep_up().is_ok(),
            ])
        });
    });
    PROCESSES.with(abandon);
    assert_eq!(driven.unwrap(), [[false; 3]]);
}

fn decoding_a_result_can_call_the_same_pool() {
    static POOL: OnceLock<Pool> = OnceLock::new();
    #[derive(Serialize, Deserialize)]
    struct Doubled(#[serde(deserialize_with = "double")] u8);
    fn double<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
        let (pool, n) = (POOL.get().unwrap(), u8::deserialize(input)?);
        Ok(pool.call(&Context::new(), n, |_, n| Ok(n * 2)).unwrap())
    }
    let pool = POOL.get_or_init(|| Pool::new(1).unwrap());
    let result = pool.call(&Context::new(), 21, |_, n| Ok(Doubled(n)));
    assert_eq!(result.unwrap().0, 42);
}

fn main() -> ExitCode {
    Suite::new()
        .cases(cases![
            a_task_cannot_use_its_own_group_as_a_scope,
            no_value_is_left_for_a_worker_that_outlives_its_group,
            a_thread_local_can_hold_the_last_handle_of_its_pthread_group,
            a_thread_local_can_spawn_into_its_full_pthread_group,
            a_forked_child_cannot_drive_the_engines_of_its_parent,
            decoding_a_result_can_call_the_same_pool,
        ])
        .run()
}
