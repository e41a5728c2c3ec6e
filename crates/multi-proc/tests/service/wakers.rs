//! A waker is the user's code, and may do anything.

use crate::gate::{Gate, NEVER, double, kind, pid};
use crate::support::{assert_no_children, has_ended};
use multi_proc::prelude::*;
use multi_proc::{Call, ErrorKind};
use multi_testkit::{Case, Flag, cases, eventually};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{self, Wake, Waker};

type Action = Box<dyn FnOnce() + Send>;

struct Hooks {
    woken: Mutex<Option<Action>>,
    dropped: Mutex<Option<Action>>,
}

fn run_once(slot: &Mutex<Option<Action>>) {
    let action = slot.lock().unwrap().take();
    action.into_iter().for_each(|action| action());
}

impl Wake for Hooks {
    fn wake(self: Arc<Self>) {
        run_once(&self.woken);
    }
}

impl Drop for Hooks {
    fn drop(&mut self) {
        run_once(&self.dropped);
    }
}

/// Polls `call`, which is left with the only waker.
pub fn watch(
    call: &mut Call<u32>,
    woken: impl FnOnce() + Send + 'static,
    dropped: impl FnOnce() + Send + 'static,
) {
    let waker = Waker::from(Arc::new(Hooks {
        woken: Mutex::new(Some(Box::new(woken))),
        dropped: Mutex::new(Some(Box::new(dropped))),
    }));
    assert!(
        Pin::new(call)
            .poll(&mut task::Context::from_waker(&waker))
            .is_pending()
    );
}

fn setter(flag: &Flag) -> impl FnOnce() + Send + use<> {
    let flag = flag.clone();
    move || flag.set()
}

fn only_the_latest_waker_is_kept_and_woken() {
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    let [old_woken, old_dropped, woken, dropped] = [(); 4].map(|()| Flag::new());
    watch(&mut call, setter(&old_woken), setter(&old_dropped));
    watch(&mut call, setter(&woken), setter(&dropped));
    assert!(old_dropped.is_set() && !woken.is_set());
    gate.open();
    dropped.wait();
    assert!(woken.is_set() && !old_woken.is_set());
    let ready = Pin::new(&mut call).poll(&mut task::Context::from_waker(Waker::noop()));
    assert!(ready.is_ready());
}

fn a_call_that_was_polled_can_be_waited_for() {
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    watch(&mut call, || (), || ());
    gate.open();
    assert_eq!(call.wait().unwrap(), gate.reached());
}

fn a_waker_may_panic_when_woken_or_dropped() {
    let pool = Pool::new(1).unwrap();
    for on_drop in [false, true] {
        let (gate, mut call) = Gate::occupy(&pool);
        let dropped = Flag::new();
        let set = setter(&dropped);
        watch(
            &mut call,
            move || assert!(on_drop, "expected"),
            move || {
                set();
                assert!(!on_drop, "expected");
            },
        );
        gate.open();
        dropped.wait();
        assert_eq!(call.wait().unwrap(), pid(&pool));
    }
}

fn a_waker_may_call_the_pool_when_woken_or_dropped() {
    let pool = Arc::new(Pool::new(1).unwrap());
    let (gate, mut call) = Gate::occupy(&pool);
    let (sender, values) = std::sync::mpsc::channel();
    let action = |n| {
        let (pool, sender) = (Arc::clone(&pool), sender.clone());
        move || {
            let _ = pool.stats();
            sender
                .send(pool.submit(&Context::new(), n, double).wait())
                .unwrap();
        }
    };
    watch(&mut call, action(1), action(2));
    gate.open();
    assert_eq!([(); 2].map(|()| values.recv().unwrap().unwrap()), [2, 4]);
}

fn a_waker_may_drop_the_pool() {
    let pool = Pool::new(2).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    let (other_gate, other) = Gate::occupy(&pool);
    let dropped = Flag::new();
    watch(&mut call, move || drop(pool), setter(&dropped));
    gate.open();
    dropped.wait();
    assert_eq!(call.wait().unwrap(), gate.reached());
    assert_eq!(kind(other.wait()), ErrorKind::Cancelled);
    eventually("the workers end", || {
        [&gate, &other_gate]
            .iter()
            .all(|it| has_ended(it.reached()))
    });
}

fn a_waker_may_drop_the_pool_as_a_worker_is_replaced() {
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    let dropped = Flag::new();
    watch(&mut call, move || drop(pool), setter(&dropped));
    let worker = nix::unistd::Pid::from_raw(gate.reached() as i32);
    nix::sys::signal::kill(worker, nix::sys::signal::SIGKILL).unwrap();
    dropped.wait();
    assert_eq!(
        kind(call.wait()),
        ErrorKind::Crashed {
            signal: libc::SIGKILL
        }
    );
}

fn a_waker_may_shut_the_pool_down() {
    let pool = Arc::new(Pool::new(1).unwrap());
    let (gate, mut call) = Gate::occupy(&pool);
    let waiting = pool.submit(&Context::new(), 21, double);
    let (shared, done) = (Arc::clone(&pool), Flag::new());
    watch(
        &mut call,
        move || shared.shutdown(NEVER).unwrap(),
        setter(&done),
    );
    gate.open();
    done.wait();
    assert_eq!(waiting.wait().unwrap(), 42);
    drop(pool);
    assert_no_children();
}

fn dropping_a_call_drops_a_waker_that_owns_the_pool() {
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    watch(&mut call, || (), move || drop(pool));
    drop(call);
    eventually("the worker ends", || has_ended(gate.reached()));
}

fn dropping_a_call_cancels_its_task_although_the_waker_panics_in_drop() {
    let pool = Pool::builder().workers(1).grace(NEVER).build().unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    watch(&mut call, || (), || panic!("expected"));
    let _may_panic = multi_proc::catch(|| drop(call));
    eventually("the task gives up", || gate.notes() == ["gave up"]);
    assert_eq!(pid(&pool), gate.reached());
}

fn a_waker_has_the_stack_that_rust_min_stack_gives() {
    // SAFETY: there is no other thread.
    unsafe { std::env::set_var("RUST_MIN_STACK", (32 << 20).to_string()) };
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    let done = Flag::new();
    let fill_the_stack = || _ = std::hint::black_box(&mut [1_u8; 4 << 20]);
    watch(&mut call, fill_the_stack, setter(&done));
    gate.open();
    done.wait();
    assert_eq!(call.wait().unwrap(), gate.reached());
}

pub fn cases() -> Vec<Case> {
    cases![
        only_the_latest_waker_is_kept_and_woken,
        a_call_that_was_polled_can_be_waited_for,
        a_waker_may_panic_when_woken_or_dropped,
        a_waker_may_call_the_pool_when_woken_or_dropped,
        a_waker_may_drop_the_pool,
        a_waker_may_drop_the_pool_as_a_worker_is_replaced,
        a_waker_may_shut_the_pool_down,
        dropping_a_call_drops_a_waker_that_owns_the_pool,
        dropping_a_call_cancels_its_task_although_the_waker_panics_in_drop,
        a_waker_has_the_stack_that_rust_min_stack_gives,
    ]
}
