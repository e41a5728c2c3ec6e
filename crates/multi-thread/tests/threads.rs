//! What is peculiar to `Threads`. What it shares with other backends is in `multi-conformance`.

use multi_testkit::{Barrier, Counter, Flag, Suite, cases, eventually, program};
use multi_thread::prelude::*;
use std::cell::{Cell, OnceCell, RefCell};
use std::io::{BufWriter, Stdout, Write, stdout};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

const NEVER: Duration = Duration::from_secs(3600);

/// Counts its drop, and then panics if it is told to.
struct Witness(Counter, bool);

impl Drop for Witness {
    fn drop(&mut self) {
        self.0.increment();
        assert!(!self.1, "in a destructor");
    }
}

fn a_worker_and_its_thread_locals_serve_later_groups() {
    thread_local!(static USED: Cell<bool> = const { Cell::new(false) });
    eventually("a worker is reused", || {
        let was_used = Threads::new().scope(|g| g.spawn(|_| Ok(USED.replace(true))));
        was_used.unwrap()[0]
    });
}

/// Back to back, the owner is mostly spinning in its wait as the first task starts.
fn tasks_that_wait_for_each_other_get_their_threads_while_the_owner_spins() {
    for _ in 0..500 {
        Threads::new().scope(|g| g.spawn(|_| Ok(()))).unwrap();
        let all = &std::sync::Barrier::new(3);
        let meet = |_: &Context| Ok(all.wait().is_leader());
        let led = Threads::new().scope(|g| (0..3).for_each(|_| g.spawn(meet)));
        assert_eq!(led.unwrap().into_iter().filter(|&it| it).count(), 1);
    }
}

fn wait_until_workers_sleep() {
    let is_alone = || {
        multi_runtime::ClosedGate::when_alone(Duration::ZERO)
            .unwrap()
            .is_ok()
    };
    eventually("the workers sleep", is_alone);
}

/// The owner requests a second worker before the first has come.
fn workers_that_wake_side_by_side_keep_to_the_limit() {
    for limit in [1, 2].repeat(100) {
        wait_until_workers_sleep();
        let running = Counter::new();
        let task = |_: &Context| {
            let others = running.increment() - 1;
            std::thread::sleep(Duration::from_micros(200));
            running.decrement();
            Ok(others)
        };
        let backend = Threads::new().limit(limit);
        let others = backend.scope(|g| (0..4).for_each(|_| g.spawn(task)));
        assert!(others.unwrap().into_iter().all(|it| it < limit));
    }
}

#[cfg(target_os = "linux")]
fn a_refused_second_worker_leaves_the_first_its_task() {
    Threads::new().scope(|g| g.spawn(|_| Ok(()))).unwrap();
    let _refusing = multi_testkit::NoNewThreads::begin();
    for _ in 0..200 {
        // The last round's second request may have come late, and have the worker still to wake for it.
        let run_one = || Threads::new().scope(|g| g.spawn(|_| Ok(()))).is_ok();
        eventually("the worker is free", run_one);
        wait_until_workers_sleep();
        let result = Threads::new().scope(|g| (0..2).for_each(|_| g.spawn(|_| Ok(()))));
        if let Err(errors) = result {
            assert_eq!(errors.first().index(), 1, "{errors}");
            assert_eq!(errors.len(), 1, "{errors}");
        }
    }
}

fn idle_workers_exit_and_new_ones_take_over() {
    thread_local!(static LIFE: OnceCell<Witness> = const { OnceCell::new() });
    let (exits, barrier) = (Counter::new(), Barrier::new(8));
    let task = |_: &Context| {
        LIFE.with(|life| drop(life.set(Witness(exits.clone(), false))));
        barrier.wait();
        Ok(())
    };
    let meet = || Threads::new().scope(|g| (0..8).for_each(|_| g.spawn(task)));
    meet().unwrap();
    exits.wait_for(8);
    meet().unwrap();
}

fn detached_tasks_run_on_and_their_values_are_dropped() {
    let (group, go, drops) = (Threads::new().limit(1).group(), Flag::new(), Counter::new());
    for _ in 0..3 {
        let (go, drops) = (go.clone(), drops.clone());
        group.spawn(move |context| {
            go.wait();
            context.check()?;
            Ok(Witness(drops, true))
        });
    }
    group.detach();
    go.set();
    drops.wait_for(3);
}

fn a_detached_group_keeps_no_value_while_a_task_runs_on() {
    let (group, go, drops) = (Threads::new().group(), Flag::new(), Counter::new());
    let (early, late) = (Witness(drops.clone(), false), Witness(drops.clone(), false));
    group.spawn(|_| Ok(early));
    group.wait_timeout(NEVER).unwrap();
    let flag = go.clone();
    group.spawn(move |_| {
        flag.wait();
        Ok(late)
    });
    group.spawn(|context| Err(context.sleep(NEVER).unwrap_err().into()));
    group.detach();
    go.set();
    drops.wait_for(2);
}

fn a_detached_group_obeys_its_parent_and_its_context() {
    for by_parent in [true, false] {
        let (parent, steps) = (Context::new(), Counter::new());
        let (group, seen) = (Threads::new().parent(&parent).group(), steps.clone());
        group.spawn(move |context| {
            steps.increment();
            context.wait();
            Ok(steps.increment())
        });
        let own = group.context().clone();
        group.detach();
        seen.wait_for(1);
        assert!(!own.is_cancelled());
        if by_parent { parent } else { own }.cancel();
        seen.wait_for(2);
    }
}

fn a_detached_task_does_not_keep_the_program_from_exiting() {
    assert!(program("detach").status().unwrap().success());
}

fn detach_and_exit() {
    let (group, running) = (Threads::new().group(), Flag::new());
    let flag = running.clone();
    group.spawn(move |context| {
        flag.set();
        Ok(context.sleep(NEVER)?)
    });
    group.detach();
    running.wait();
}

fn log_and_exit() {
    thread_local!(static LOG: RefCell<BufWriter<Stdout>> = RefCell::new(BufWriter::new(stdout())));
    let barrier = multi_testkit::Barrier::new(4);
    let log = |_: &Context, _| {
        barrier.wait();
        Ok(LOG.with_borrow_mut(|log| write!(log, "."))?)
    };
    Threads::new()
        .limit(4)
        .map(0..4, log)
        .into_iter()
        .for_each(Result::unwrap);
    match &*multi_testkit::program_args()[0] {
        "asleep" => wait_until_workers_sleep(),
        "exit" => std::process::exit(0),
        _ => {}
    }
}

fn what_tasks_leave_in_thread_locals_is_dropped_when_the_program_ends() {
    for end in ["at once", "asleep", "exit"] {
        let output = program("log_and_exit").arg(end).output().unwrap();
        assert_eq!(output.stdout, b"....", "{end}: {output:?}");
    }
}

fn leave_a_destructor_that_hangs() {
    struct Stuck;
    impl Drop for Stuck {
        fn drop(&mut self) {
            std::thread::sleep(std::time::Duration::MAX);
        }
    }
    thread_local!(static STUCK: Stuck = const { Stuck });
    Threads::new()
        .scope(|g| {
            g.spawn(|_| {
                STUCK.with(|_| ());
                Ok(())
            })
        })
        .unwrap();
}

fn a_destructor_that_hangs_does_not_keep_the_program_from_exiting() {
    assert!(
        program("leave_a_destructor_that_hangs")
            .status()
            .unwrap()
            .success()
    );
}

fn a_long_backlog_of_units_loses_no_index() {
    let group = Threads::new().limit(2).group();
    (0..20_000).for_each(|_| group.spawn(|_| Ok(())));
    group.wait_timeout(NEVER).unwrap();
    let mut indexes = Vec::from_iter(group.completed().map(|it| it.index));
    indexes.sort_unstable();
    assert!(indexes.into_iter().eq(0..20_000));
}

fn a_value_that_borrows_is_never_dropped_after_its_scope() {
    struct Borrowing<'a>(&'a Counter);
    impl Drop for Borrowing<'_> {
        fn drop(&mut self) {
            self.0.increment();
        }
    }
    let drops = Counter::new();
    for round in 1..=500 {
        let result = Threads::new().scope(|g| {
            g.spawn(|_| Ok(Borrowing(&drops)));
            g.spawn(|_| Err(anyhow::Error::msg("no")));
        });
        assert!(result.is_err());
        assert_eq!(drops.get(), round);
    }
}

fn a_map_drops_every_item_and_value_once_even_if_its_input_panics() {
    let token = Arc::new(());
    for (sized, fatal) in [
        (true, None),
        (false, None),
        (true, Some(30_000)),
        (false, Some(9)),
    ] {
        let all = (0..40_000).inspect(|&n| assert_ne!(Some(n), fatal, "expected"));
        let input: Box<dyn Iterator<Item = i32>> = match sized {
            true => Box::new(all),
            false => Box::new(all.filter(|_| true)),
        };
        let items = input.map(|n| (n, token.clone()));
        let results = multi_thread::catch(|| Threads::new().map(items, |_, item| Ok(item)));
        assert_eq!(results.is_err(), fatal.is_some());
        if let Ok(results) = results {
            assert!(results.into_iter().map(|it| it.unwrap().0).eq(0..40_000));
        }
        assert_eq!(Arc::strong_count(&token), 1);
    }
}

/// The group's own task must not be the one to drop it: it could not wait for itself, and the
/// group's values would be dropped after what they borrow.
#[cfg(target_os = "linux")]
fn a_refused_closure_and_the_group_that_it_owns_are_gone_when_its_scope_ends() {
    use multi_core::backend::{Engine, Label};
    struct Loan<'a>(&'a Counter);
    impl Drop for Loan<'_> {
        fn drop(&mut self) {
            self.0.increment();
        }
    }
    for _ in 0..30 {
        let (drops, steps) = (Counter::new(), Counter::new());
        let (inner, step) = (Threads::new().group(), steps.clone());
        inner.outcomes(|outcomes| outcomes.store(&Label::unnamed(1), Ok(Some(Loan(&drops)))));
        inner.spawn(move |context| {
            step.increment();
            step.wait_for(2);
            // Each of these holds a thread if it gets one, so the OS is soon asked for more.
            let blocked = Threads::new().parent(context).group();
            while !context.is_cancelled() {
                blocked.spawn(|context| Ok(context.sleep(NEVER)?));
                step.raise_to(if blocked.roll().ended() > 0 { 3 } else { 2 });
            }
            std::thread::sleep(Duration::from_millis(5));
            step.set(4);
            Ok(None)
        });
        steps.wait_for(1);
        let _refusing = multi_testkit::NoNewThreads::begin();
        steps.increment();
        steps.wait_for(3);
        // A thread of the last round may only now fall idle, and run this after all.
        let owner = move |_: &Context| {
            inner.context().cancel();
            Ok(inner.wait().is_ok())
        };
        let result = Threads::new().scope(|g| g.spawn(owner));
        assert_eq!((drops.get(), steps.get()), (1, 4), "{result:?}");
    }
}

/// Dropping the closure waits for a task that is itself waiting for a thread.
#[cfg(target_os = "linux")]
fn refused_closures_that_own_groups_all_end() {
    let barrier = std::sync::Barrier::new(3);
    std::thread::scope(|s| {
        let spawner = || {
            barrier.wait();
            for _ in 0..2000 {
                let inner = Arc::new(Threads::new().group());
                let result = Threads::new().scope(|g| {
                    let handle = Arc::clone(&inner);
                    g.spawn(move |_| Ok(Arc::strong_count(&handle)));
                    inner.spawn(|_| Ok(()));
                    drop(inner);
                });
                assert_eq!(result.unwrap_err().first().kind(), ErrorKind::NotStarted);
            }
        };
        let spawners = [s.spawn(spawner), s.spawn(spawner)];
        let _refusing = multi_testkit::NoNewThreads::begin();
        barrier.wait();
        spawners.into_iter().for_each(|it| it.join().unwrap());
    });
}

fn main() -> ExitCode {
    Suite::new()
        .cases(cases![
            tasks_that_wait_for_each_other_get_their_threads_while_the_owner_spins,
            a_worker_and_its_thread_locals_serve_later_groups,
            workers_that_wake_side_by_side_keep_to_the_limit,
            #[cfg(target_os = "linux")]
            a_refused_second_worker_leaves_the_first_its_task,
            idle_workers_exit_and_new_ones_take_over,
            detached_tasks_run_on_and_their_values_are_dropped,
            a_detached_group_keeps_no_value_while_a_task_runs_on,
            a_detached_group_obeys_its_parent_and_its_context,
            a_detached_task_does_not_keep_the_program_from_exiting,
            what_tasks_leave_in_thread_locals_is_dropped_when_the_program_ends,
            a_destructor_that_hangs_does_not_keep_the_program_from_exiting,
            a_map_drops_every_item_and_value_once_even_if_its_input_panics,
            a_long_backlog_of_units_loses_no_index,
            a_value_that_borrows_is_never_dropped_after_its_scope,
            #[cfg(target_os = "linux")]
            a_refused_closure_and_the_group_that_it_owns_are_gone_when_its_scope_ends,
            #[cfg(target_os = "linux")]
            refused_closures_that_own_groups_all_end,
        ])
        .program("log_and_exit", log_and_exit)
        .program(
            "leave_a_destructor_that_hangs",
            leave_a_destructor_that_hangs,
        )
        .program("detach", detach_and_exit)
        .run()
}
