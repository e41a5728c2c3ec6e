use crate::support::{Code, MS, fail, until_cancelled};
use multi_assert::{Check, Matcher};
use multi_run::prelude::*;
use multi_run::{AlreadyRunning, Cancelled};
use multi_testkit::{Barrier, Case, Counter, Flag, cases};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

pub fn all() -> Vec<Case> {
    cases![
        a_new_service_is_stopped,
        run_blocks_and_may_borrow,
        an_early_end_comes_back_from_start,
        a_function_that_outlasts_the_hand_off_has_started,
        both_refuse_while_it_runs,
        of_many_racing_starts_one_wins,
        stop_returns_once_nothing_is_left_and_it_can_start_again,
        stop_ends_a_run_or_a_hand_off_on_another_thread,
        a_started_function_is_called_however_soon_it_is_stopped,
        a_function_may_stop_or_drop_its_own_service,
        dropping_it_stops_it,
        cancelling_done_does_not_stop_it,
        its_parent_stops_it_for_good,
        the_filter_chooses_which_errors_count,
    ]
}

fn at_once() -> Service {
    Service::new().hand_off(Duration::ZERO)
}

fn a_new_service_is_stopped() {
    let (check, service) = (Check::new(), Service::new());
    service.stop();
    check.is_true(!service.is_running());
    check.is_true(service.done().is_cancelled());
    check.is_true(service.last_error().is_none());
}

fn run_blocks_and_may_borrow() {
    let (check, service, mut was_running) = (Check::new(), Service::new(), false);
    let result = service.run(|_| {
        was_running = service.is_running();
        fail(1)
    });
    check.err(&result, Matcher::value(Code(1)));
    check.is_true(was_running && !service.is_running());
    check.equal(service.last_error().unwrap().to_string(), "code 1");
}

fn an_early_end_comes_back_from_start() {
    let (check, service) = (Check::new(), Service::new().hand_off(Duration::MAX));
    check.err(&service.start(|_| fail(1)), Matcher::value(Code(1)));
    check.is_true(!service.is_running());
    check.equal(
        service.start(|_| panic!("boom")).unwrap_err().kind(),
        ErrorKind::Panicked,
    );
    check.ok(service.start(|_| Ok(())));
    check.is_true(!service.is_running() && service.last_error().is_none());
}

fn a_function_that_outlasts_the_hand_off_has_started() {
    for period in [Duration::ZERO, 20 * MS] {
        let (check, service) = (Check::new(), Service::new().hand_off(period));
        let (go_on, start) = (Flag::new(), Instant::now());
        let told = go_on.clone();
        check.ok(service.start(move |_| {
            told.wait();
            fail(1)
        }));
        check.is_true(start.elapsed() >= period);
        let done = service.done();
        check.is_true(service.is_running() && !done.is_cancelled());

        go_on.set();
        done.wait();
        check.is_true(!service.is_running());
        check.equal(service.last_error().unwrap().to_string(), "code 1");
    }
}

fn both_refuse_while_it_runs() {
    let (check, service) = (Check::new(), at_once());
    let refuses = || {
        for result in [service.run(|_| Ok(())), service.start(|_| Ok(()))] {
            check.err(&result, Matcher::of_type::<AlreadyRunning>());
            check.equal(result.unwrap_err().kind(), ErrorKind::NotStarted);
        }
        check.is_true(service.is_running() && service.last_error().is_none());
        Ok(())
    };
    check.ok(service.run(|_| refuses()));
    check.ok(service.start(until_cancelled));
    check.ok(refuses());
}

fn of_many_racing_starts_one_wins() {
    let (service, barrier) = (at_once(), Barrier::new(4));
    for _ in 0..50 {
        let winners = Counter::new();
        thread::scope(|s| {
            for _ in 0..4 {
                s.spawn(|| {
                    barrier.wait();
                    service.start(until_cancelled).map(|()| winners.increment())
                });
            }
        });
        assert_eq!(winners.get(), 1);
        service.stop();
    }
}

fn stop_returns_once_nothing_is_left_and_it_can_start_again() {
    let (check, service, held) = (Check::new(), at_once(), Arc::new(()));
    for _ in 0..200 {
        let capture = Arc::clone(&held);
        check.ok(service.start(move |ctx| {
            let _capture = &capture;
            until_cancelled(ctx)
        }));
        let done = service.done();
        service.stop();
        check.equal(Arc::strong_count(&held), 1);
        check.is_true(!service.is_running() && service.last_error().is_none());
        done.wait();
    }
}

fn stop_ends_a_run_or_a_hand_off_on_another_thread() {
    let service = Service::new().hand_off(Duration::MAX);
    for begin in [Service::run, Service::start] {
        thread::scope(|s| {
            let caller = s.spawn(|| begin(&service, until_cancelled));
            multi_testkit::eventually("it runs", || service.is_running());
            service.stop();
            assert!(!service.is_running());
            caller.join().unwrap().unwrap();
        });
    }
}

fn a_started_function_is_called_however_soon_it_is_stopped() {
    let service = at_once();
    let function = |ctx: &Context| {
        ctx.wait();
        fail(1)
    };
    for _ in 0..200 {
        service.start(function).unwrap();
        service.stop();
        assert_eq!(service.last_error().unwrap().to_string(), "code 1");
    }
}

fn a_function_may_stop_or_drop_its_own_service() {
    let service = Arc::new(at_once());
    let stop = |ctx: &Context| {
        service.stop();
        until_cancelled(ctx)
    };
    service.run(stop).unwrap();

    let (last, dropped) = (Arc::clone(&service), Flag::new());
    let told = dropped.clone();
    let function = move |ctx: &Context| {
        told.wait();
        drop(last);
        until_cancelled(ctx)
    };
    service.start(function).unwrap();
    let done = service.done();
    drop(service);
    dropped.set();
    done.wait();
}

fn dropping_it_stops_it() {
    let (service, held) = (at_once(), Arc::new(()));
    let capture = Arc::clone(&held);
    let function = move |ctx: &Context| {
        let _capture = &capture;
        until_cancelled(ctx)
    };
    service.start(function).unwrap();
    drop(service);
    assert_eq!(Arc::strong_count(&held), 1);
}

fn cancelling_done_does_not_stop_it() {
    let service = at_once();
    service.start(until_cancelled).unwrap();
    service.done().cancel();
    assert!(service.is_running() && !service.done().is_cancelled());
}

fn its_parent_stops_it_for_good() {
    let (check, parent) = (Check::new(), Context::new());
    let service = at_once().parent(&parent);
    check.ok(service.start(until_cancelled));
    parent.cancel();
    service.done().wait();
    check.is_true(service.last_error().is_none());
    check.err(&service.start(|_| Ok(())), Matcher::of_type::<Cancelled>());
}

fn the_filter_chooses_which_errors_count() {
    let check = Check::new();
    let service =
        Service::new()
            .hand_off(Duration::MAX)
            .on_error(|error| match error.downcast_ref() {
                Some(Code(3)) => panic!("the error is kept"),
                code => code == Some(&Code(2)),
            });
    check.ok(service.run(|_| fail(1)));
    check.ok(service.start(|_| panic!("forgiven")));
    check.is_true(service.last_error().is_none());
    check.err(&service.start(|_| fail(2)), "code 2");
    check.err(&service.run(|_| fail(3)), "code 3");
    check.is_true(!service.is_running());
}
