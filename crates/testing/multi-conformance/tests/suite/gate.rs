//! The fork gate: the library's idle threads allow a fork, and no other thread does.

use crate::support::*;
use multi_runtime::ClosedGate;
use multi_testkit::cases;
use std::cell::OnceCell;
use std::thread;

/// For threads that are sure to come to rest.
const PATIENCE: Duration = Duration::from_secs(15);

fn fork() -> Result<Vec<usize>, Errors> {
    Processes::make().scope(|g| g.spawn(|_| Ok(1)))
}

fn threads_of_the_program_are_counted_until_they_end() {
    let awake = |patience| ClosedGate::when_alone(patience).unwrap().err();
    assert_eq!(awake(Duration::ZERO), None);
    let go = Flag::new();
    thread::scope(|s| {
        (0..3).for_each(|_| drop(s.spawn(|| go.wait())));
        let counted = awake(Duration::ZERO);
        go.set();
        assert_eq!(counted, Some(4));
    });
    assert_eq!(awake(PATIENCE), None);
}

fn the_threads_that_stop_a_fork_are_named() {
    let _timer = Context::new().with_timeout(NEVER);
    let (group, running, go) = (Threads::new().group(), shared::<Counter>(), Flag::new());
    group.spawn(count_and_give_up(running));
    let names_become = |names: &[&str]| {
        eventually("the names are right", || {
            multi_runtime::thread_names() == names
        });
    };
    thread::scope(|s| {
        let builder = thread::Builder::new().name("progress bar".to_owned());
        builder.spawn_scoped(s, || go.wait()).unwrap();
        running.wait_for(1);
        names_become(&["multi-worker", "progress bar"]);
        drop(group);
        names_become(&["progress bar"]);
        go.set();
    });
    names_become(&[]);
}

fn a_closed_gate_keeps_the_timer_at_rest() {
    // The gate must close before the deadline, however slow the machine.
    for timeout in (0..).map(|doublings| MOMENT * (1 << doublings)) {
        let timed = Context::new().with_timeout(timeout);
        let gate = ClosedGate::when_alone(PATIENCE).unwrap().unwrap();
        if !timed.is_cancelled() {
            thread::sleep(timeout + MOMENT);
            assert!(!timed.is_cancelled());
            drop(gate);
            return timed.wait();
        }
    }
}

fn a_running_task_stops_a_fork_and_an_ended_one_does_not(backend: impl Threaded) {
    let (group, running) = (backend.timeout(NEVER).group(), shared());
    group.spawn(count_and_give_up(running));
    running.wait_for(1);
    let done = group.done();
    assert_eq!(kinds(&fork().unwrap_err()), [ErrorKind::NotStarted]);
    group.context().cancel();
    done.wait();
    assert_eq!(fork().unwrap(), [1]);
}

/// Holds up the end of its thread, as a busy machine may, for longer than a fork waits for a stranger.
struct SlowEnd(Flag);

impl Drop for SlowEnd {
    fn drop(&mut self) {
        self.0.set();
        thread::sleep(Duration::from_millis(800));
    }
}

fn a_fork_waits_for_a_thread_of_the_library_that_is_slow_to_exit() {
    thread_local!(static END: OnceCell<SlowEnd> = const { OnceCell::new() });
    fn end_slowly(is_ending: &Flag) {
        END.with(|it| _ = it.set(SlowEnd(is_ending.clone())));
    }

    let is_ending = Flag::new();
    let copy = is_ending.clone();
    multi_runtime::spawn_daemon("daemon", move || end_slowly(&copy)).unwrap();
    is_ending.wait();
    assert_eq!(fork().unwrap(), [1]);

    let is_ending = Flag::new();
    let task = |_: &Context| {
        end_slowly(&is_ending);
        Ok(())
    };
    Threads::new().scope(|g| g.spawn(task)).unwrap();
    is_ending.wait();
    assert_eq!(fork().unwrap(), [1]);
}

fn a_child_starts_afresh_after_its_parent_has_used_the_library(backend: impl Threaded + Sync) {
    let work = || {
        let backend = backend
            .clone()
            .limit(2)
            .task_timeout(Duration::from_millis(1));
        let late = backend.scope(|g| (0..4).for_each(|_| g.spawn(give_up)));
        late.unwrap_err().len()
    };
    for _ in 0..10 {
        assert_eq!(work(), 4);
        let values = Processes::make().scope(|g| g.spawn(|_| Ok(work())));
        assert_eq!(values.unwrap(), [4]);
    }
}

fn a_child_does_not_run_its_parents_callbacks() {
    let (context, calls) = (Context::new(), shared::<Counter>());
    let _guard = context.on_cancel(|| {
        calls.increment();
    });
    let in_child = Processes::make().scope(|g| {
        g.spawn(|_| {
            context.cancel();
            Ok(calls.get())
        });
    });
    assert_eq!(
        (in_child.unwrap(), context.is_cancelled()),
        (vec![0], false)
    );
}

fn a_deadline_from_before_the_fork_ends_a_wait_in_the_child() {
    let timed = Context::new().with_timeout(MOMENT * 5);
    let result = Processes::make().scope(|g| g.spawn(|_| give_up(&timed)));
    Check::new().err(&result, "timed out");
}

pub fn cases() -> Vec<Case> {
    let mut cases = cases![
        threads_of_the_program_are_counted_until_they_end,
        the_threads_that_stop_a_fork_are_named,
        a_closed_gate_keeps_the_timer_at_rest,
        a_fork_waits_for_a_thread_of_the_library_that_is_slow_to_exit,
        a_child_does_not_run_its_parents_callbacks,
        a_deadline_from_before_the_fork_ends_a_wait_in_the_child,
    ];
    cases.extend(on_thread_backends![
        a_running_task_stops_a_fork_and_an_ended_one_does_not,
        a_child_starts_afresh_after_its_parent_has_used_the_library,
    ]);
    cases
}
