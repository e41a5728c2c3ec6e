//! What only the thread backends offer: a queue, and groups that tasks and threads share.

use crate::support::*;
use multi_core::Scope;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

fn spawn_blocks_only_once_the_queue_is_full(backend: impl Threaded) {
    let (group, go) = (backend.limit(2).with_queue(3).group(), shared());
    (0..5).for_each(|index| group.spawn(held(go, index)));
    let full = group.try_spawn(|_| Ok(5)).is_err();
    let late = group.wait_timeout(Duration::ZERO).unwrap_err().len();
    go.set();
    assert_eq!(
        (full, late, group.wait().unwrap()),
        (true, 5, vec![0, 1, 2, 3, 4])
    );
}

fn the_queue_holds_1024_unless_it_is_set(backend: impl Threaded) {
    let (group, go) = (backend.limit(1).group(), shared());
    let taken = (0..2000)
        .filter(|_| group.try_spawn(held(go, 0)).is_ok())
        .count();
    group.context().cancel();
    go.set();
    assert_eq!(taken, 1 + 1024);
}

fn queued_tasks_run_although_nobody_waits(backend: impl Threaded) {
    let (group, runs) = (
        backend.limit(1).with_queue(usize::MAX).group(),
        shared::<Counter>(),
    );
    (0..20).for_each(|_| group.spawn(move |_| Ok(runs.increment())));
    runs.wait_for(20);
    assert_eq!(group.wait().unwrap().len(), 20);
}

fn a_dispatcher_is_fed_from_many_threads(backend: impl Threaded) {
    for capacity in [0, 4] {
        let (group, gauge) = (
            backend.clone().limit(3).with_queue(capacity).group(),
            shared::<Gauge>(),
        );
        let feed = |first| {
            for job in first..first + 50 {
                group.spawn(move |_| {
                    gauge.during(thread::yield_now);
                    Ok(job)
                });
            }
        };
        thread::scope(|s| (0..8).for_each(|feeder| drop(s.spawn(move || feed(feeder * 50)))));
        let mut jobs = group.wait().unwrap();
        jobs.sort_unstable();
        assert_eq!(jobs, Vec::from_iter(0..400));
        assert!(gauge.peak.get() <= 3);
    }
}

fn many_readers_share_the_outcomes_without_loss(backend: impl Threaded) {
    let group = backend.limit(2).group();
    (0..300).for_each(|index| group.spawn(move |_| Ok(index)));
    let mut seen: Vec<_> = thread::scope(|s| {
        let readers = [(); 4].map(|()| s.spawn(|| Vec::from_iter(group.completed())));
        readers
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .map(|it| it.index)
            .collect()
    });
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..300));
}

fn at_a_limit_of_one_a_task_spawns_ten_more_while_the_owner_waits(backend: impl Threaded) {
    let gauge = &Gauge::default();
    let values = backend.limit(1).without_queue().scope(|g| {
        g.spawn(move |_| {
            gauge.during(|| {
                thread::sleep(MOMENT);
                for index in 1..=10 {
                    g.spawn(move |_| {
                        gauge.during(thread::yield_now);
                        Ok(index)
                    });
                }
            });
            Ok(0)
        });
    });
    assert_eq!(
        (values.unwrap(), gauge.peak.get()),
        (Vec::from_iter(0..=10), 1)
    );
}

fn a_tree_of_tasks_grows_under_any_limit<B: Threaded>(backend: B) {
    fn grow<'scope, B: Threaded>(g: &'scope Scope<'scope, '_, B::Group>, depth: usize) {
        g.spawn(move |_| {
            (0..depth.min(1) * 2).for_each(|_| grow::<B>(g, depth - 1));
            Ok(depth)
        });
    }
    for limit in [1, 2, 3, usize::MAX] {
        let values = backend
            .clone()
            .limit(limit)
            .without_queue()
            .scope(|g| grow::<B>(g, 6));
        assert_eq!(values.unwrap().len(), 127);
    }
}

fn a_nested_task_spawns_into_the_full_outer_scope<B: Threaded>(backend: B) {
    let values = backend.limit(1).without_queue().scope(|outer| {
        outer.spawn(move |_| {
            let spawn = move |_: &Context, value| {
                outer.spawn(move |_| Ok(value));
                Ok(0)
            };
            B::make().scope(|inner| inner.spawn(move |context| spawn(context, 1)))?;
            B::make().map([2], spawn).remove(0).map_err(Into::into)
        });
    });
    assert_eq!(values.unwrap(), [0, 1, 2]);
}

fn a_task_reads_the_outcomes_of_the_others(backend: impl Threaded) {
    let values = backend.scope(|g| {
        (1..=4).for_each(|value| g.spawn(move |_| Ok(value)));
        g.spawn(move |_| Ok(g.completed().flat_map(|it| it.result).sum()));
    });
    assert_eq!(values.unwrap(), [10]);
}

fn a_task_may_hold_the_last_handle_of_its_group(backend: impl Threaded) {
    let (group, go, ended) = (
        Arc::new(backend.group()),
        shared::<Flag>(),
        shared::<Counter>(),
    );
    let handle = Arc::clone(&group);
    group.spawn(move |context| {
        ended.increment();
        context.wait();
        Ok(ended.increment())
    });
    group.spawn(move |_| {
        go.wait();
        drop(handle);
        Ok(ended.increment())
    });
    ended.wait_for(1);
    drop(group);
    go.set();
    ended.wait_for(3);
}

fn a_task_that_waits_for_its_own_group_panics_and_does_not_hang<B: Threaded>(backend: B) {
    let (give, take) = mpsc::channel::<B::Group>();
    let (report, result) = mpsc::channel();
    let group = backend.group();
    group.spawn(move |_| {
        let group = take.recv()?;
        report.send(multi_core::catch(|| group.wait()))?;
        Ok(0)
    });
    give.send(group).unwrap();
    Check::new().err(&result.recv().unwrap(), "cannot wait for its own group");
}

fn a_callback_may_use_the_group_that_it_watches(backend: impl Threaded) {
    let group = Arc::new(backend.until(Until::FirstError).group());
    let (handle, called) = (Arc::clone(&group), shared::<Flag>());
    let _guard = group.context().on_cancel(move || {
        handle.spawn(|_| Ok(1));
        drop(handle);
        called.set();
    });
    group.spawn(|_| bail!("cause"));
    called.wait();
    let errors = Arc::into_inner(group).unwrap().wait().unwrap_err();
    assert_eq!((errors.len(), errors.cancelled()), (1, 1));
}

fn tasks_change_what_they_borrow(backend: impl Threaded) {
    let (mut slots, log) = ([0; 4], &Mutex::new(0));
    let result = backend.scope(|g| {
        for (slot, value) in slots.iter_mut().zip(1..) {
            g.spawn(move |_| {
                *slot = value;
                *log.lock().unwrap() += value;
                Ok(0)
            });
        }
    });
    assert_eq!(
        (result.is_ok(), slots, *log.lock().unwrap()),
        (true, [1, 2, 3, 4], 10)
    );
}

fn map_each_reads_a_bounded_way_ahead(backend: impl Threaded) {
    let (read, mut reported, mut lead) = (Counter::new(), 0, 0);
    let items = (0..200_000).inspect(|&item| read.set(item + 1));
    backend.limit(1).map_each(
        items,
        |_, item| Ok(item),
        |_| {
            reported += 1;
            lead = lead.max(read.get() - reported);
        },
    );
    assert!(
        reported == 200_000 && lead < 50_000,
        "{reported} reported, {lead} ahead"
    );
}

fn a_forked_child_that_uses_its_parents_group_panics_and_can_make_its_own<B: Threaded>(backend: B) {
    let group = backend.group();
    // SAFETY: the case has one thread, since the group has had no task.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    if pid == 0 {
        let refusal = multi_core::catch(|| group.spawn(|_| Ok(0))).unwrap_err();
        assert!(
            refusal
                .to_string()
                .contains("make a new group in the child")
        );
        drop(group);
        std::process::exit(backend.scope(|g| g.spawn(|_| Ok(7))).unwrap()[0] as i32);
    }
    let mut status = 0;
    // SAFETY: the call writes only to `status`.
    assert_eq!(unsafe { libc::waitpid(pid, &mut status, 0) }, pid);
    assert_eq!(libc::WEXITSTATUS(status), 7);
}

pub fn cases() -> Vec<Case> {
    on_thread_backends![
        spawn_blocks_only_once_the_queue_is_full,
        the_queue_holds_1024_unless_it_is_set,
        queued_tasks_run_although_nobody_waits,
        a_dispatcher_is_fed_from_many_threads,
        many_readers_share_the_outcomes_without_loss,
        at_a_limit_of_one_a_task_spawns_ten_more_while_the_owner_waits,
        a_tree_of_tasks_grows_under_any_limit,
        a_nested_task_spawns_into_the_full_outer_scope,
        a_task_reads_the_outcomes_of_the_others,
        a_task_may_hold_the_last_handle_of_its_group,
        a_task_that_waits_for_its_own_group_panics_and_does_not_hang,
        a_callback_may_use_the_group_that_it_watches,
        tasks_change_what_they_borrow,
        map_each_reads_a_bounded_way_ahead,
        a_forked_child_that_uses_its_parents_group_panics_and_can_make_its_own,
    ]
}
