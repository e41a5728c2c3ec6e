//! A value that each worker makes once, and its tasks share.

use crate::gate::{Gate, NEVER, hold, kind, note};
use crate::support::{BRIEF, MB, assert_no_children, assert_says, hang};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, PoolBuilder, StatefulPool, worker_index};
use multi_testkit::{Case, cases, eventually};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io, process};

/// Notes its making and its end. It is neither `Send` nor serde.
pub struct Tally {
    pub count: u32,
    pub gate: Rc<PathBuf>,
}

impl Tally {
    /// Fails once its gate is open.
    pub fn make(gate: PathBuf) -> anyhow::Result<Self> {
        let refused = gate.join("open").exists();
        note(&gate, if refused { "refused" } else { "made" });
        anyhow::ensure!(!refused, "the model is gone");
        Ok(Self {
            count: 0,
            gate: gate.into(),
        })
    }

    pub fn add(_: &Context, tally: &mut Self, n: u32) -> anyhow::Result<u32> {
        tally.count += n;
        Ok(tally.count)
    }

    pub fn crash(_: &Context, _: &mut Self, (): ()) -> anyhow::Result<()> {
        process::abort()
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        note(&self.gate, &format!("dropped at {}", self.count));
    }
}

pub fn tallies(builder: PoolBuilder) -> (Gate, StatefulPool<Tally>, Context) {
    let gate = Gate::new();
    let pool = builder.build_with(gate.path(), Tally::make).unwrap();
    (gate, pool, Context::new())
}

pub fn one() -> PoolBuilder {
    Pool::builder().workers(1)
}

fn every_kind_of_call_sees_the_same_state() {
    fn shared(_: &(impl Send + Sync)) {}
    let (gate, pool, ctx) = tallies(one());
    shared(&pool);
    assert_eq!(gate.notes(), ["made"]);
    assert_eq!(pool.call(&ctx, 1, Tally::add).unwrap(), 1);
    assert_eq!(pool.submit(&ctx, 1, Tally::add).wait().unwrap(), 2);
    assert_eq!(pool.map(&ctx, [1, 1], Tally::add).remove(1).unwrap(), 4);
    pool.map_each(&ctx, [1], Tally::add, |it| {
        assert_eq!(it.result.unwrap(), 5)
    });
    let streamed = pool.stream(&ctx, [1], Tally::add, |mut done| {
        done.next().unwrap().result
    });
    assert_eq!(streamed.unwrap(), 6);
    assert_eq!(pool.stats().succeeded, 6);
    pool.shutdown(NEVER).unwrap();
    assert_eq!(gate.notes(), ["made", "dropped at 6"]);
}

fn it_is_made_after_on_start_from_an_argument_of_any_size() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    let builder = one().recycle_after(1).on_start(|| {
        STARTED.store(true, Relaxed);
        Ok(())
    });
    let make = |text: String| Ok((STARTED.load(Relaxed), text.len()));
    let pool = builder.build_with("x".repeat(5 * MB), make).unwrap();
    for result in pool.map(&Context::new(), [(); 3], |_, state, ()| Ok(*state)) {
        assert_eq!(result.unwrap(), (true, 5 * MB));
    }
}

fn it_outlives_a_panic_as_the_task_left_it() {
    let (_gate, pool, ctx) = tallies(one());
    let panicked = pool.call(&ctx, (), |_, tally, ()| -> anyhow::Result<()> {
        tally.count = 7;
        panic!("expected")
    });
    assert_eq!(kind(panicked), ErrorKind::Panicked);
    assert_eq!(pool.call(&ctx, 1, Tally::add).unwrap(), 8);
}

fn a_replacement_makes_it_again_before_it_is_asked() {
    let (gate, pool, ctx) = tallies(one());
    pool.call(&ctx, 5, Tally::add).unwrap();
    pool.call(&ctx, (), Tally::crash).unwrap_err();
    eventually("it is made again", || gate.notes() == ["made", "made"]);
    assert_eq!(pool.call(&ctx, 1, Tally::add).unwrap(), 1);
}

fn it_is_dropped_at_recycling_idleness_and_the_pools_end() {
    let ends = |gate: &Gate| Vec::from_iter(gate.notes().into_iter().filter(|it| it != "made"));
    let (gate, pool, ctx) = tallies(one().recycle_after(2).grace(NEVER));
    drop(pool.map(&ctx, [1, 1, 1], Tally::add));
    eventually("the first has left", || ends(&gate) == ["dropped at 2"]);
    drop(pool);
    assert_eq!(ends(&gate), ["dropped at 2", "dropped at 1"]);

    let (gate, _pool, _) = tallies(one().idle_timeout(BRIEF).grace(NEVER));
    eventually("it has left", || ends(&gate) == ["dropped at 0"]);
}

fn a_state_whose_drop_hangs_or_panics_does_not_hold_the_pool() {
    struct Bad(bool);
    impl Drop for Bad {
        fn drop(&mut self) {
            if self.0 { hang() } else { panic!("expected") }
        }
    }
    for hangs in [false, true] {
        let builder = one().recycle_after(1).grace(BRIEF);
        let pool = builder.build_with(hangs, |hangs| Ok(Bad(hangs))).unwrap();
        assert!(
            pool.map(&Context::new(), [(); 3], |_, _, ()| Ok(()))
                .iter()
                .all(Result::is_ok)
        );
        drop(pool);
        assert_no_children();
    }
}

fn a_state_that_cannot_be_made_fails_build_with_its_own_error() {
    type Make = fn(PathBuf) -> anyhow::Result<Vec<u8>>;
    let gate = Gate::new();
    let build = |make: Make| {
        let built = Pool::builder()
            .workers(3)
            .build_with(gate.path().join("model"), make);
        assert_no_children();
        let error = built.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        error
    };
    let missing = build(|path| Ok(fs::read(path)?));
    assert_eq!(
        missing.downcast_ref::<io::Error>().unwrap().kind(),
        io::ErrorKind::NotFound
    );
    assert_says(&build(|_| panic!("bad weights")), "bad weights");
    assert_says(&build(|_| process::abort()), "SIGABRT");
    assert_says(&build(|_| process::exit(7)), "7");
    let only_one = build(|_| {
        anyhow::ensure!(worker_index() != Some(2), "no third device");
        Ok(Vec::new())
    });
    assert_says(&only_one, "no third device");
}

fn an_argument_that_cannot_be_carried_fails_build_with() {
    let built = one().build_with(Chan::<u8>::new().unwrap(), |_| Ok(()));
    assert_says(&built.unwrap_err(), "Chan::sendable");
    assert_no_children();
}

fn a_replacement_that_cannot_start_is_tried_once_and_then_for_each_call() {
    let (gate, pool, ctx) = tallies(one());
    gate.open();
    pool.call(&ctx, (), Tally::crash).unwrap_err();
    eventually("the try has failed", || {
        gate.notes().len() > 1 && pool.stats().workers == 0
    });
    std::thread::sleep(5 * BRIEF);
    assert_eq!(gate.notes(), ["made", "refused"]);

    for call in [1, 2, 3].map(|n| pool.submit(&ctx, n, Tally::add)) {
        let error = call.wait().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, "the model is gone");
    }
    fs::remove_file(gate.path().join("open")).unwrap();
    assert_eq!(pool.call(&ctx, 1, Tally::add).unwrap(), 1);
}

fn each_worker_has_an_index_that_its_replacement_inherits() {
    assert_eq!(worker_index(), None);
    let forked = Processes::new().map([()], |_, ()| Ok(worker_index()));
    assert_eq!(forked[0].as_ref().unwrap(), &None);

    let pool = Pool::builder()
        .workers(3)
        .build_with((), |()| Ok(worker_index()))
        .unwrap();
    let ctx = Context::new();
    for _ in 0..3 {
        let gates = [(); 3].map(|()| Gate::new());
        let calls = gates.each_ref().map(|gate| {
            pool.submit(&ctx, gate.path(), |ctx, at_start, gate| {
                assert_eq!(*at_start, worker_index());
                hold(ctx, gate).map(|_| worker_index())
            })
        });
        gates.iter().for_each(|gate| _ = gate.reached());
        gates.iter().for_each(Gate::open);
        let mut indexes = calls.map(|call| call.wait().unwrap().unwrap());
        indexes.sort_unstable();
        assert_eq!(indexes, [0, 1, 2]);
        let crash = pool.call(&ctx, (), |_, _, ()| -> anyhow::Result<()> {
            process::abort()
        });
        crash.unwrap_err();
    }
}

pub fn cases() -> Vec<Case> {
    cases![
        every_kind_of_call_sees_the_same_state,
        it_is_made_after_on_start_from_an_argument_of_any_size,
        it_outlives_a_panic_as_the_task_left_it,
        a_replacement_makes_it_again_before_it_is_asked,
        it_is_dropped_at_recycling_idleness_and_the_pools_end,
        a_state_whose_drop_hangs_or_panics_does_not_hold_the_pool,
        a_state_that_cannot_be_made_fails_build_with_its_own_error,
        an_argument_that_cannot_be_carried_fails_build_with,
        a_replacement_that_cannot_start_is_tried_once_and_then_for_each_call,
        each_worker_has_an_index_that_its_replacement_inherits,
    ]
}
