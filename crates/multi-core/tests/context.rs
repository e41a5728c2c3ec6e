//! `Context` by itself, outside any group.

use anyhow::anyhow;
use multi_core::{Cancelled, Context};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

const MOMENT: Duration = Duration::from_millis(10);
/// For what should come about at once, so that a hang is a failure.
const PATIENCE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

#[track_caller]
fn ends(context: &Context) -> Cancelled {
    context.sleep(PATIENCE).expect_err("the context should end")
}

fn cause(context: &Context) -> Option<String> {
    context.cause().map(|cause| cause.to_string())
}

fn counting(calls: &Arc<AtomicUsize>) -> impl FnOnce() + use<> {
    let calls = Arc::clone(calls);
    move || {
        calls.fetch_add(1, SeqCst);
    }
}

#[test]
fn a_new_context_is_live_and_has_no_deadline() {
    let context = Context::default();
    assert!(!context.is_cancelled() && context.check().is_ok());
    assert_eq!((cause(&context), context.deadline()), (None, None));
}

#[test]
fn cancellation_reaches_clones_and_descendants_but_no_ancestor_or_sibling() {
    let root = Context::new();
    let (child, sibling) = (root.child(), root.child());
    let grandchild = child.child();
    child.clone().cancel();
    let all = [&root, &sibling, &child, &grandchild, &child.child()];
    assert_eq!(
        all.map(Context::is_cancelled),
        [false, false, true, true, true]
    );
    assert_eq!(grandchild.check().unwrap_err().to_string(), "cancelled");
}

#[test]
fn dropping_a_context_neither_cancels_it_nor_cuts_off_its_children() {
    let root = Context::new();
    let leaf = root.child().child().child();
    assert!(!leaf.is_cancelled());
    root.cancel();
    assert!(leaf.is_cancelled());
}

#[test]
fn only_the_first_cause_counts() {
    let root = Context::new();
    let (early, late) = (root.child(), root.child());
    early.cancel_with(anyhow!("own"));
    root.cancel_with(anyhow!("first"));
    root.cancel_with(anyhow!("second"));
    assert_eq!(
        [&root, &early, &late].map(|it| cause(it).unwrap()),
        ["first", "own", "first"]
    );
}

#[test]
fn a_cause_keeps_its_chain_and_its_types() {
    let context = Context::new();
    context.cancel_with(anyhow!(io::Error::other("disk full")).context("saving"));
    let error = context.check().unwrap_err();
    assert_eq!(error.to_string(), "cancelled: saving: disk full");
    assert!(error.reason().downcast_ref::<io::Error>().is_some());
    assert!(error.reason().downcast_ref::<std::fmt::Error>().is_none());
}

#[test]
fn a_deadline_that_is_passed_on_stays_a_deadline() {
    let late = Context::new().with_timeout(Duration::ZERO);
    let (by_cause, by_error) = (Context::new(), Context::new());
    by_cause.cancel_with(late.cause().unwrap());
    by_error.cancel_with(late.check().unwrap_err());
    assert!(by_cause.cause().unwrap().is_deadline() && by_error.cause().unwrap().is_deadline());
}

#[test]
fn a_timeout_ends_the_child_and_its_descendants_and_not_early() {
    let root = Context::new();
    let timed = root.with_timeout(MOMENT);
    let error = ends(&timed.child());
    assert!(Instant::now() >= timed.deadline().unwrap());
    assert_eq!(error.to_string(), "timed out");
    assert!(error.reason().is_deadline() && !root.is_cancelled());
}

#[test]
fn a_child_can_shorten_a_deadline_but_not_extend_it() {
    let at = Instant::now() + HOUR;
    let parent = Context::new().with_deadline(at);
    let children = [
        parent.child(),
        parent.with_timeout(Duration::MAX),
        parent.with_deadline(at + MOMENT),
        parent.with_deadline(at - MOMENT),
    ];
    assert_eq!(
        children.map(|it| it.deadline().unwrap()),
        [at, at, at, at - MOMENT]
    );
}

#[test]
fn zero_means_at_once_and_the_longest_duration_never() {
    let root = Context::new();
    assert!(root.with_timeout(Duration::ZERO).is_cancelled());
    assert!(root.with_deadline(Instant::now()).is_cancelled());
    let never = root.with_timeout(Duration::MAX);
    assert!(never.deadline().is_none() && never.sleep(Duration::ZERO).is_ok());
    assert!(never.with_timeout(MOMENT).sleep(Duration::MAX).is_err());
}

#[test]
fn deadlines_end_in_whatever_order_they_were_set() {
    let (root, mut rng) = (Context::new(), fastrand::Rng::with_seed(1));
    let far = root.with_timeout(HOUR);
    let near = Vec::from_iter((0..500).map(|_| root.with_timeout(MOMENT * rng.u32(..5))));
    assert!(near.iter().all(|it| ends(it).reason().is_deadline()));
    assert!(!far.is_cancelled());
}

#[test]
fn a_sleep_lasts_its_time_unless_the_context_has_ended() {
    let (context, start) = (Context::new(), Instant::now());
    context.sleep(MOMENT).unwrap();
    assert!(start.elapsed() >= MOMENT);
    context.cancel();
    assert!(context.sleep(Duration::ZERO).is_err());
}

#[test]
fn a_cancellation_wakes_every_waiter() {
    for _ in 0..50 {
        let (root, (woke, awake)) = (Context::new(), mpsc::channel());
        for context in [root.clone(), root.clone(), root.child()] {
            let woke = woke.clone();
            thread::spawn(move || {
                context.wait();
                woke.send(context.cause().is_some())
            });
        }
        root.cancel();
        assert!((0..3).all(|_| awake.recv_timeout(PATIENCE).unwrap()));
    }
}

#[test]
fn any_ends_with_the_first_and_all_with_the_last() {
    let parents = [(); 3].map(|()| Context::new());
    let (any, all) = (Context::any(&parents), Context::all(&parents));
    parents[1].cancel_with(anyhow!("first"));
    parents[2].cancel();
    let joined_late = Context::all(&parents);
    assert_eq!((cause(&any).unwrap(), cause(&all)), ("first".into(), None));
    assert!(Context::any(&parents).is_cancelled() && !joined_late.is_cancelled());
    parents[0].cancel_with(anyhow!("last"));
    assert_eq!(
        [&all, &joined_late].map(|it| cause(it).unwrap()),
        ["last"; 2]
    );
}

#[test]
fn any_of_none_never_ends_and_all_of_none_has() {
    let none: [Context; 0] = [];
    assert!(!Context::any(&none).is_cancelled() && Context::all(&none).is_cancelled());
}

#[test]
fn all_counts_a_repeated_or_related_parent_each_time() {
    let root = Context::new();
    let all = Context::all([root.clone(), root.clone(), root.child()]);
    Context::any([&root, &root]).cancel();
    assert!(!all.is_cancelled());
    root.cancel();
    assert!(all.is_cancelled());
}

#[test]
fn any_has_the_earliest_deadline_and_all_the_latest() {
    let root = Context::new();
    let (soon, late) = (root.with_timeout(HOUR), root.with_timeout(HOUR * 2));
    assert_eq!(
        Context::any([&late, &root, &soon]).deadline(),
        soon.deadline()
    );
    assert_eq!(Context::all([&late, &soon]).deadline(), late.deadline());
    assert_eq!(Context::all([&late, &root]).deadline(), None);
}

#[test]
fn a_callback_runs_once_unless_its_guard_is_dropped() {
    let (context, calls) = (Context::new(), Arc::default());
    let _kept = context.child().on_cancel(counting(&calls));
    drop(context.on_cancel(counting(&calls)));
    assert_eq!((calls.load(SeqCst), Arc::strong_count(&calls)), (0, 2));
    context.cancel();
    context.cancel();
    assert_eq!(calls.load(SeqCst), 1);
    drop(context.on_cancel(counting(&calls)));
    assert_eq!(calls.load(SeqCst), 2);
}

#[test]
fn a_callback_that_panics_stops_no_other() {
    let (context, calls) = (Context::new(), Arc::default());
    let _guards = [
        context.on_cancel(|| panic!("boom")),
        context.on_cancel(counting(&calls)),
    ];
    context.cancel();
    drop(context.on_cancel(|| panic!("boom")));
    assert_eq!(calls.load(SeqCst), 1);
}

#[test]
fn a_callback_may_use_its_context_and_finds_descendants_cancelled() {
    let (context, (tell, told)) = (Context::new(), mpsc::channel());
    let (same, leaf) = (context.clone(), context.child().child());
    let _guard = context.on_cancel(move || {
        same.cancel();
        drop(same.on_cancel(move || tell.send(leaf.is_cancelled()).unwrap()));
    });
    thread::spawn(move || context.cancel());
    assert_eq!(told.recv_timeout(PATIENCE), Ok(true));
}

#[test]
fn a_callback_that_blocks_holds_up_no_other_deadline() {
    let ((entered, inside), (_hold, held)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::spawn(move || {
        let context = Context::new().with_timeout(MOMENT);
        let _guard = context.on_cancel(move || {
            entered.send(()).unwrap();
            let _ = held.recv();
        });
        context.wait();
    });
    inside.recv_timeout(PATIENCE).unwrap();
    ends(&Context::new().with_timeout(MOMENT));
}

#[test]
fn what_is_attached_during_a_cancellation_is_not_missed() {
    for _ in 0..200 {
        let (root, calls, start) = (Context::new(), Arc::default(), Barrier::new(2));
        let attach = |_| (root.child(), root.on_cancel(counting(&calls)));
        let attached = thread::scope(|s| {
            s.spawn(|| {
                start.wait();
                root.cancel();
            });
            start.wait();
            Vec::from_iter((0..50).map(attach))
        });
        assert!(attached.iter().all(|(child, _)| child.is_cancelled()));
        assert_eq!(calls.load(SeqCst), 50);
    }
}

#[test]
fn a_long_line_is_cancelled_and_dropped_without_recursion() {
    let steps: [fn(&Context) -> Context; 2] =
        [Context::child, |it| Context::any([&Context::new(), it])];
    for (step, cancel) in steps.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let root = Context::new();
        let leaf = (0..100_000).fold(root.clone(), |parent, _| step(&parent));
        if cancel {
            root.cancel();
        }
        assert_eq!(leaf.is_cancelled(), cancel);
    }
}

#[test]
fn every_descendant_has_ended_when_a_cancellation_that_came_second_returns() {
    for second in [0, 1, 2] {
        let mut line = vec![Context::new()];
        (0..50_000).for_each(|at| line.push(line[at].child()));
        thread::scope(|s| {
            s.spawn(|| line[1].cancel());
            while !line[2].is_cancelled() {
                std::hint::spin_loop();
            }
            line[second].cancel();
            assert!(line[50_000].is_cancelled());
        });
    }
}

#[test]
fn a_long_line_keeps_what_can_still_end_it() {
    let line = |from: &Context| (0..500).fold(from.clone(), |parent, _| parent.child());
    let (root, other) = (Context::new(), Context::new());
    let middle = line(&root);
    let below_middle = line(&middle);
    let either = line(&Context::any([&line(&root), &other]));
    let both = line(&Context::all([&line(&root), &other]));
    ends(&line(&line(&root).with_timeout(MOMENT)));
    middle.cancel();
    other.cancel();
    let all = [&below_middle, &either, &both, &root];
    assert_eq!(all.map(Context::is_cancelled), [true, true, false, false]);
    root.cancel();
    assert!(both.is_cancelled());
}
