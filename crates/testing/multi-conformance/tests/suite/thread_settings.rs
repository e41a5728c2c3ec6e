//! A thread's CPU set, priority and signal mask reach its own tasks, and nobody else's.

use crate::support::*;
use multi_core::backend::Config;
use multi_testkit::cases;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, gettid};
use std::sync::{Mutex, mpsc};
use std::{fs, thread};

const THIS_THREAD: Pid = Pid::from_raw(0);
const CHANGES: [fn(); 3] = [pin, renice, block_a_signal];

type Settings = (CpuSet, i32, bool);

fn pin() {
    let mut one = CpuSet::new();
    one.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(THIS_THREAD, &one).unwrap();
}

fn renice() {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) }, 0);
}

fn block_a_signal() {
    SigSet::from(Signal::SIGUSR1).thread_block().unwrap();
}

fn cpus_and_nice_of(thread: Pid) -> Option<(CpuSet, i32)> {
    // SAFETY: the call takes no pointer.
    let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, thread.as_raw() as _) };
    Some((sched_getaffinity(thread).ok()?, nice))
}

fn settings() -> Settings {
    let (cpus, nice) = cpus_and_nice_of(THIS_THREAD).unwrap();
    let mask = SigSet::thread_get_mask().unwrap();
    (cpus, nice, mask.contains(Signal::SIGUSR1))
}

fn on_a_thread_after<R: Send>(change: fn(), work: impl FnOnce() -> R + Send) -> R {
    thread::scope(|s| s.spawn(|| (change(), work()).1).join().unwrap())
}

/// Runs `work` on four threads of `backend` at once.
fn on_four_threads(backend: &impl Threaded, work: impl Fn() + Sync) {
    let barrier = Barrier::new(4);
    let task = |_: &Context| {
        barrier.wait();
        work();
        Ok(0)
    };
    let result = backend.scope(|g| (0..4).for_each(|_| g.spawn(task)));
    result.unwrap();
}

fn assert_tasks_are_like_their_caller(backend: &impl Threaded) {
    let ours = settings();
    on_four_threads(backend, || assert_eq!(settings(), ours));
}

fn each_caller_gets_threads_like_itself(backend: impl Threaded + Sync) {
    for change in CHANGES {
        on_a_thread_after(change, || assert_tasks_are_like_their_caller(&backend));
        assert_tasks_are_like_their_caller(&backend);
    }
}

fn a_caller_that_is_no_longer_pinned_gets_no_pinned_thread(backend: impl Threaded) {
    let all = settings().0;
    pin();
    assert_tasks_are_like_their_caller(&backend);
    sched_setaffinity(THIS_THREAD, &all).unwrap();
    assert_tasks_are_like_their_caller(&backend);
}

fn a_task_that_changes_its_thread_passes_nothing_on<B: Threaded>(backend: B) {
    for change in CHANGES {
        on_four_threads(&backend, || {
            change();
            on_four_threads(&B::make(), || ());
        });
        assert_tasks_are_like_their_caller(&backend);
    }
}

fn a_program_that_blocks_signals_in_main_still_reuses_threads() {
    block_a_signal();
    let seen = Mutex::new(Vec::new());
    eventually("a thread is reused", || {
        let id = Threads::new().scope(|g| g.spawn(|_| Ok(gettid())));
        let (id, mut seen) = (id.unwrap()[0], seen.lock().unwrap());
        seen.push(id);
        seen.iter().filter(|&&it| it == id).count() > 1
    });
    assert_tasks_are_like_their_caller(&Threads::new());
}

fn a_queued_pthread_is_like_its_spawner_whoever_queued_or_ran_before() {
    let (group, go) = (Pthreads::new().limit(1).group(), shared::<Flag>());
    group.spawn(move |_| {
        go.wait();
        CHANGES.iter().for_each(|change| change());
        Ok(true)
    });
    let spawn = || {
        let spawners = settings();
        group.spawn(move |_| Ok(settings() == spawners));
    };
    for change in CHANGES {
        on_a_thread_after(change, spawn);
        spawn();
    }
    go.set();
    assert_eq!(group.wait().unwrap(), [true; 7]);
}

fn the_timer_and_its_callbacks_are_not_like_the_first_caller() {
    let ours = cpus_and_nice_of(THIS_THREAD);
    let in_a_callback = || {
        let (tell, told) = mpsc::channel();
        let start = Context::new();
        let timed = Context::all([&start, &Context::new().with_timeout(MOMENT)]);
        let _guard = timed.on_cancel(move || tell.send(cpus_and_nice_of(THIS_THREAD)).unwrap());
        start.cancel();
        told.recv().unwrap()
    };
    on_a_thread_after(|| (pin(), renice()).0, in_a_callback);
    assert_eq!(in_a_callback(), ours);
    eventually("the timer is like the program", || {
        let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
        let timers = threads
            .filter(|it| fs::read(it.path().join("comm")).is_ok_and(|it| it == b"multi-timer\n"))
            .map(|it| Pid::from_raw(it.file_name().to_str().unwrap().parse().unwrap()));
        timers.map(cpus_and_nice_of).eq([ours])
    });
}

fn a_map_has_a_worker_for_each_core_of_its_caller() {
    let cores = thread::available_parallelism().unwrap().get();
    let workers = || Config::default().map_limit();
    assert_eq!(on_a_thread_after(pin, workers), 1);
    assert_eq!(workers(), cores);
    assert_eq!(on_a_thread_after(pin, workers), 1);
    let in_a_pinned_child = Processes::make().scope(|g| g.spawn(|_| Ok((pin(), workers()).1)));
    assert_eq!(in_a_pinned_child.unwrap(), [1]);
}

pub fn cases() -> Vec<Case> {
    let mut cases = cases![
        a_program_that_blocks_signals_in_main_still_reuses_threads,
        a_queued_pthread_is_like_its_spawner_whoever_queued_or_ran_before,
        the_timer_and_its_callbacks_are_not_like_the_first_caller,
        a_map_has_a_worker_for_each_core_of_its_caller,
    ];
    cases.extend(on_thread_backends![
        each_caller_gets_threads_like_itself,
        a_caller_that_is_no_longer_pinned_gets_no_pinned_thread,
        a_task_that_changes_its_thread_passes_nothing_on,
    ]);
    cases
}
