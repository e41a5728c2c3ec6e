use super::*;

const SECOND: u64 = 1000 * MILLISECOND;

fn options() -> Options {
    Options {
        task_timeout: Some(Duration::from_secs(5)),
        grace: Duration::from_secs(2),
        idle_timeout: Some(Duration::from_secs(30)),
        ..Options::default()
    }
}

/// The life of a worker that was started at 0, after each event at its second.
fn life(events: &[(u64, Event)]) -> Life {
    let next = |life: Life, &(second, event)| life.on(event, second * SECOND, &options());
    events.iter().fold(Life::new(0, &options()), next)
}

fn claimed(second: u64, deadline: Moment) -> (u64, Event) {
    let began = second * SECOND;
    (second, Event::Claimed { began, deadline })
}

const READY: (u64, Event) = (1, Event::Ready);

#[test]
fn a_start_may_take_a_minute_or_as_long_as_a_task() {
    let kill = Order::Kill(Why::SlowStart);
    assert_eq!(life(&[]).next(), Some((60 * SECOND, kill)));
    let task_timeout = Some(Duration::MAX);
    let patient = Options {
        task_timeout,
        ..options()
    };
    assert_eq!(Life::new(7, &patient).next(), Some((NEVER, kill)));
}

#[test]
fn a_job_is_late_only_if_its_own_deadline_comes_first() {
    for (deadline, at, late) in [(NEVER, 7, true), (4 * SECOND, 4, false)] {
        let running = life(&[READY, claimed(2, deadline)]);
        assert_eq!(running.next(), Some((at * SECOND, Order::Expire)));
        let stopping = running.on(Event::Ordered(Order::Expire), at * SECOND, &options());
        let kill = Order::Kill(Why::Overdue { late });
        assert_eq!(stopping.next(), Some(((at + 2) * SECOND, kill)));
    }
}

#[test]
fn a_worker_cannot_put_off_its_deadline() {
    let lie = Event::Claimed {
        began: NEVER,
        deadline: NEVER,
    };
    assert_eq!(
        life(&[READY, (2, lie)]).next(),
        Some((7 * SECOND, Order::Expire))
    );
    let cancel = Event::Ordered(Order::Cancel);
    let once = life(&[READY, claimed(2, NEVER), (3, cancel)]);
    for event in [cancel, Event::Ready, Event::Left, claimed(4, NEVER).1] {
        assert_eq!(once.on(event, 4 * SECOND, &options()), once);
    }
}

#[test]
fn a_reply_saves_a_cancelled_worker_and_a_flowing_one_gets_time() {
    let stopping = life(&[READY, claimed(2, NEVER), (3, Event::Ordered(Order::Cancel))]);
    let idle = stopping.on(Event::Replied, 4 * SECOND, &options());
    assert_eq!(idle.next(), Some((34 * SECOND, Order::Dismiss)));
    let flowing = stopping.on(Event::Sending, 5 * SECOND, &options());
    assert_eq!(flowing.next().unwrap().0, 5 * SECOND + STALL);
    let endless = flowing.on(Event::Sending, 9 * SECOND, &options());
    assert_eq!(endless.next().unwrap().0, 6 * SECOND);
}

#[test]
fn a_dismissed_worker_gets_notice_then_grace_and_may_still_claim_a_job() {
    let (dismiss, kill) = (
        (2, Event::Ordered(Order::Dismiss)),
        Order::Kill(Why::SlowExit),
    );
    assert_eq!(life(&[READY, dismiss]).next(), Some((3 * SECOND, kill)));
    assert_eq!(
        life(&[READY, dismiss, (2, Event::Left)]).next(),
        Some((4 * SECOND, kill))
    );
    let running = life(&[READY, dismiss, claimed(2, NEVER)]);
    assert_eq!(running.next(), Some((7 * SECOND, Order::Expire)));
}

#[test]
fn a_killed_worker_keeps_the_first_reason() {
    let kill = |why| (2, Event::Ordered(Order::Kill(why)));
    let events = [
        kill(Why::SlowStart),
        READY,
        (3, Event::Replied),
        kill(Why::SlowExit),
    ];
    assert_eq!(life(&events), Life::Killed(Why::SlowStart));
}

#[test]
fn a_worker_that_was_asked_for_its_backtrace_is_killed_whatever_it_does() {
    let expire = (7, Event::Ordered(Order::Expire));
    let asked = life(&[READY, claimed(2, NEVER), expire, (9, Event::Asked)]);
    let why = Why::Overdue { late: true };
    assert_eq!(asked.killed(), Some(why));
    let kill_at = 9 * SECOND + 100 * MILLISECOND;
    assert_eq!(asked.next(), Some((kill_at, Order::Kill(why))));
    for event in [Event::Replied, Event::Sending, Event::Left, Event::Asked] {
        assert_eq!(asked.on(event, 9 * SECOND, &options()), asked);
    }
}
