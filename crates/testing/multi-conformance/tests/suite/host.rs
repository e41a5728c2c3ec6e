//! Promise 9, that the host program is left alone, and whole programs seen from outside.

use crate::support::*;
use multi_testkit::{Suite, program};
use std::process::Command;
use std::{mem, ptr};

/// Uses everything that may start a helper.
fn exercise(backend: &impl Subject) {
    let backend = backend.clone().limit(2).timeout(NEVER).task_timeout(MOMENT);
    let result = backend.scope(|g| {
        g.spawn(give_up);
        g.spawn(|_| panic!("boom"));
        g.spawn(|_| Ok(2));
        g.done().wait();
    });
    assert_eq!(result.unwrap_err().len(), 2);
    assert!(
        backend
            .map(0..10, |_, item| Ok(item))
            .iter()
            .all(Result::is_ok)
    );
}

/// The handler of each standard signal, and whether this thread blocks it.
fn signal_state() -> Vec<(libc::sighandler_t, bool)> {
    // SAFETY: zeros are valid for both types, and the calls only write to them.
    let state = |signal| unsafe {
        let (mut action, mut mask): (libc::sigaction, libc::sigset_t) = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        (action.sa_sigaction, libc::sigismember(&mask, signal) == 1)
    };
    (1..32).map(state).collect()
}

fn open_descriptors() -> Vec<i32> {
    // SAFETY: the call takes no pointer, and changes nothing.
    (0..1024)
        .filter(|&fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } != -1)
        .collect()
}

fn cpu_time() -> Duration {
    // SAFETY: zeros are a valid `timespec`, and the call only writes to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn signal_handlers_and_the_mask_are_left_alone(backend: impl Subject) {
    let before = signal_state();
    exercise(&backend);
    assert_eq!(signal_state(), before);
}

fn the_panic_hook_is_left_alone(backend: impl Subject) {
    let calls = shared::<Counter>();
    let hook: Box<dyn Fn(&std::panic::PanicHookInfo<'_>) + Send + Sync> = Box::new(move |_| {
        calls.increment();
    });
    let address = (&raw const *hook).addr();
    std::panic::set_hook(hook);
    exercise(&backend);
    let after = std::panic::take_hook();
    assert_eq!(((&raw const *after).addr(), calls.get()), (address, 1));
}

fn another_child_keeps_its_exit_status(backend: impl Subject) {
    let mut child = Command::new("sh").args(["-c", "exit 3"]).spawn().unwrap();
    exercise(&backend);
    assert_eq!(child.wait().unwrap().code(), Some(3));
}

fn no_descriptor_is_closed_and_none_pile_up(backend: impl Subject) {
    let _file = std::fs::File::open("/dev/null").unwrap();
    let ours = open_descriptors();
    exercise(&backend);
    let warm = open_descriptors();
    assert!(ours.iter().all(|fd| warm.contains(fd)));
    (0..3).for_each(|_| exercise(&backend));
    eventually("descriptors are closed", || {
        open_descriptors().len() <= warm.len()
    });
}

/// A thread that spins, or polls every millisecond, never lets so quiet a spell come about.
fn wait_for_a_quiet_spell() {
    eventually("a quiet spell", || {
        let before = cpu_time();
        std::thread::sleep(Duration::from_millis(200));
        cpu_time() - before < multi_testkit::scaled(Duration::from_micros(500))
    });
}

fn an_idle_library_uses_no_cpu(backend: impl Subject) {
    exercise(&backend);
    let group = backend.timeout(NEVER).group();
    group.spawn(|_| Ok(0));
    group.done().wait();
    wait_for_a_quiet_spell();
}

/// A live process, on the other hand, is looked at every few milliseconds.
fn a_sleeping_thread_is_not_polled(backend: impl Subject) {
    let group = backend.timeout(NEVER).group();
    group.spawn(give_up);
    let _done = group.done();
    wait_for_a_quiet_spell();
}

fn leave_work_behind<B: Subject>() {
    exercise(&B::make());
    let group = B::make().timeout(NEVER).group();
    group.spawn(give_up);
    mem::forget((group.done(), group));
}

fn the_library_never_keeps_a_program_from_exiting<B: Subject>(_: B) {
    let output = program(&format!("leave {}", B::NAME)).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

fn a_panic_prints_through_the_usual_hook<B: Subject>(_: B) {
    let output = program(&format!("exercise {}", B::NAME)).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && output.stdout.is_empty(),
        "{output:?}"
    );
    assert_eq!(
        (
            printed.matches("panicked at").count(),
            printed.matches("\nboom\n").count()
        ),
        (1, 1),
        "{printed}"
    );
}

fn answer_twice_on_threads(backend: impl Backend<()>) -> anyhow::Result<()> {
    let (sender, receiver) = std::sync::mpsc::channel();
    backend.scope(|g| {
        g.spawn(|_| Ok(sender.send(42)?));
        g.spawn(|_| Ok(sender.send(42)?));
    })?;
    println!("{} {}", receiver.recv()?, receiver.recv()?);
    Ok(())
}

fn answer_twice_on_processes() -> anyhow::Result<()> {
    let chan = multi_proc::Chan::<i32>::new()?;
    Processes::new().scope(|g| {
        g.spawn(|_| Ok(chan.send(&42)?));
        g.spawn(|_| Ok(chan.send(&42)?));
    })?;
    println!("{} {}", chan.recv()?, chan.recv()?);
    Ok(())
}

fn the_first_program_prints_42_42<B: Subject>(_: B) {
    let output = program(&format!("answer {}", B::NAME)).output().unwrap();
    assert!(
        output.status.success() && output.stdout == b"42 42\n",
        "{output:?}"
    );
}

pub fn add_programs(suite: Suite) -> Suite {
    fn add<B: Subject>(suite: Suite, answer: fn() -> anyhow::Result<()>) -> Suite {
        suite
            .program(format!("answer {}", B::NAME), answer)
            .program(format!("exercise {}", B::NAME), || exercise(&B::make()))
            .program(format!("leave {}", B::NAME), leave_work_behind::<B>)
    }
    let suite = add::<Threads>(suite, || answer_twice_on_threads(Threads::new()));
    let suite = add::<Pthreads>(suite, || answer_twice_on_threads(Pthreads::new()));
    add::<Processes>(suite, answer_twice_on_processes)
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_backend![
        signal_handlers_and_the_mask_are_left_alone,
        the_panic_hook_is_left_alone,
        another_child_keeps_its_exit_status,
        no_descriptor_is_closed_and_none_pile_up,
        an_idle_library_uses_no_cpu,
        the_library_never_keeps_a_program_from_exiting,
        a_panic_prints_through_the_usual_hook,
        the_first_program_prints_42_42,
    ];
    cases.extend(on_thread_backends![a_sleeping_thread_is_not_polled]);
    cases
}
