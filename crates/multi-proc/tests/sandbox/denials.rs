//! What a confined worker cannot do. Each attempt succeeds on a plain pool.

use crate::attempts::{FORKING, Outcomes, Scene, Targets, sys};
use crate::ways::{
    LANDLOCK, LANDLOCK_6, LANDLOCK_8, ROOT, Way, call, checked, each_way, hide, needing,
    not_as_root,
};
use multi_proc::{Context, Pool, PoolBuilder, Sandbox};
use multi_testkit::{Case, cases};
use std::sync::{OnceLock, mpsc};
use std::thread;

pub fn cases() -> Vec<Case> {
    let anywhere = || each_way![on_the_tasks_thread_and_on_a_new_one, without_landlock];
    let granted = || needing(LANDLOCK, each_way![with_another_path_granted_at_each_abi]);
    let of_user = || anywhere().into_iter().chain(granted());
    let mut all = Vec::from_iter(of_user().map(|it| it.needs(ROOT).under("root")));
    all.extend(of_user().map(|it| not_as_root(it).under("user")));
    let early = cases![
        on_a_thread_that_on_start_has_started,
        on_such_a_thread_without_landlock
    ];
    let early_with_path = needing(LANDLOCK_8, cases![on_such_a_thread_with_a_path_granted]);
    all.extend(early.into_iter().chain(early_with_path).map(not_as_root));
    all.extend(cases![in_the_code_that_makes_the_state]);
    all.extend(needing(
        LANDLOCK_6,
        cases![in_that_code_under_fork_each_call],
    ));
    all.extend(needing(ROOT, each_way![root_keeps_no_capability]));
    all.extend(each_way![
        calls_that_a_filter_cannot_follow_are_denied,
        one_more_call_can_be_allowed,
        no_core_is_dumped,
        it_cannot_signal_its_parent,
    ]);
    all
}

type Task = fn(&Context, Targets) -> anyhow::Result<Outcomes>;

const HERE: Task = |_, targets| Ok(targets.try_all());
const ON_NEW_THREAD: Task =
    |_, targets| Ok(thread::spawn(move || targets.try_all()).join().unwrap());

#[track_caller]
fn assert_all_succeed(outcomes: Outcomes) {
    let failed = Vec::from_iter(outcomes.iter().filter(|it| it.1.is_some()));
    assert!(failed.is_empty() && outcomes.len() > 30, "{failed:?}");
}

fn not_denied(outcomes: Outcomes) -> Vec<String> {
    let is_denied = |error| matches!(error, Some(libc::EPERM | libc::EACCES));
    Vec::from_iter(
        outcomes
            .into_iter()
            .filter(|it| !is_denied(it.1))
            .map(|it| it.0),
    )
}

#[track_caller]
fn assert_denied(plain: &PoolBuilder, sandbox: Sandbox, task: Task) {
    let scene = Scene::new();
    let confined = plain
        .clone()
        .sandbox(sandbox)
        .isolate(scene.targets(), task);
    assert_eq!(not_denied(confined.unwrap()), [""; 0]);
    assert_all_succeed(plain.clone().isolate(scene.targets(), task).unwrap());
}

fn on_the_tasks_thread_and_on_a_new_one(way: Way) {
    assert_denied(&way.plain(), Sandbox::new(), HERE);
    assert_denied(&way.plain(), Sandbox::new(), ON_NEW_THREAD);
}

fn without_landlock(way: Way) {
    hide(libc::SYS_landlock_create_ruleset);
    on_the_tasks_thread_and_on_a_new_one(way);
}

fn with_another_path_granted_at_each_abi(way: Way) {
    let other = tempfile::tempdir().unwrap();
    for abi in [1, 2, 3, 5, 6, i32::MAX] {
        let sandbox = Sandbox::new().write(&other).as_with_landlock(abi);
        assert_denied(&way.plain(), sandbox.clone(), HERE);
        assert_denied(&way.plain(), sandbox, ON_NEW_THREAD);
    }
}

static EARLY_THREAD: OnceLock<mpsc::Sender<(Targets, mpsc::Sender<Outcomes>)>> = OnceLock::new();

pub fn start_early_thread() -> anyhow::Result<()> {
    let (sender, requests) = mpsc::channel();
    EARLY_THREAD.get_or_init(|| sender);
    let (started, has_started) = mpsc::channel();
    thread::Builder::new()
        .name("early bird".into())
        .spawn(move || {
            started.send(()).unwrap();
            for (targets, answer) in requests {
                answer.send(targets.try_all()).unwrap();
            }
        })?;
    Ok(has_started.recv()?)
}

fn assert_denied_on_early_thread(sandbox: Sandbox) {
    assert_denied(
        &Way::Worker.plain().on_start(start_early_thread),
        sandbox,
        |_, targets| {
            let (answer, answered) = mpsc::channel();
            EARLY_THREAD.get().unwrap().send((targets, answer)).unwrap();
            Ok(answered.recv()?)
        },
    );
}

fn on_a_thread_that_on_start_has_started() {
    assert_denied_on_early_thread(Sandbox::new());
    assert_denied_on_early_thread(Sandbox::new().as_with_landlock(7));
}

fn on_such_a_thread_without_landlock() {
    hide(libc::SYS_landlock_create_ruleset);
    assert_denied_on_early_thread(Sandbox::new());
}

fn on_such_a_thread_with_a_path_granted() {
    let other = tempfile::tempdir().unwrap();
    assert_denied_on_early_thread(Sandbox::new().write(&other));
}

fn outcomes_in_state(builder: PoolBuilder) -> Outcomes {
    let scene = Scene::new();
    let pool = builder.build_with(scene.targets(), |targets| Ok(targets.try_all()));
    let outcomes = pool
        .unwrap()
        .call(&Context::new(), (), |_, state, ()| Ok(state.clone()));
    outcomes.unwrap()
}

fn in_the_code_that_makes_the_state() {
    assert_eq!(
        not_denied(outcomes_in_state(Way::Worker.confined())),
        [""; 0]
    );
    assert_all_succeed(outcomes_in_state(Way::Worker.plain()));
}

fn in_that_code_under_fork_each_call() {
    assert_eq!(not_denied(outcomes_in_state(Way::Fork.confined())), FORKING);
    assert_all_succeed(outcomes_in_state(Way::Fork.plain()));
}

fn root_keeps_no_capability(way: Way) {
    let has_any: fn(&Context, ()) -> _ = |_, ()| {
        let (mut version_and_thread, mut sets) = ([0x2008_0522_u32, 0], [0_u32; 6]);
        sys!(SYS_capget, &mut version_and_thread, &mut sets)?;
        Ok(sets != [0; 6])
    };
    assert!(!way.confined().isolate((), has_any).unwrap());
    assert!(way.plain().isolate((), has_any).unwrap());
}

fn calls_that_a_filter_cannot_follow_are_denied(way: Way) {
    // With no valid argument none has an effect, and only a filter answers `EPERM`.
    let errors: fn(&Context, ()) -> _ = |_, ()| {
        let x32_getpid = 1 << 30 | 39;
        let calls = [
            libc::SYS_clone3,
            libc::SYS_io_uring_enter,
            libc::SYS_openat2,
            x32_getpid,
        ];
        // SAFETY: the kernel checks the one pointer, and refuses it.
        let error =
            |call| checked(unsafe { libc::syscall(call, -1_i64, 0_usize, 0_usize, 0_usize) }).err();
        Ok(calls.map(|call| error(call).and_then(|it| it.raw_os_error())))
    };
    let denied = [libc::ENOSYS, libc::EPERM, libc::EPERM, libc::EPERM].map(Some);
    assert_eq!(way.confined().isolate((), errors).unwrap(), denied);
    let plain = way.plain().isolate((), errors).unwrap();
    // A container denies the first two by itself.
    assert!(
        plain[2..].iter().all(|it| *it != Some(libc::EPERM)),
        "{plain:?}"
    );
}

fn one_more_call_can_be_allowed(way: Way) {
    let (scene, sandbox) = (
        Scene::new(),
        Sandbox::new().allow_syscall(libc::SYS_pidfd_open),
    );
    let sandbox = sandbox.allow_syscall(libc::SYS_socketpair);
    let outcomes = way.plain().sandbox(sandbox).isolate(scene.targets(), HERE);
    let allowed = [
        "make a pair of sockets",
        "make a pair of datagram sockets",
        "open a pidfd",
    ];
    assert_eq!(not_denied(outcomes.unwrap()), allowed);
}

fn no_core_is_dumped(way: Way) {
    let may_dump = |pool: Pool| {
        call(&pool, (), |_, ()| {
            let mut limits = [0_u64; 2];
            sys!(SYS_prlimit64, 0, libc::RLIMIT_CORE, 0_usize, &mut limits)?;
            Ok((nix::sys::prctl::get_dumpable()?, limits))
        })
    };
    assert_eq!(
        may_dump(way.confined().build().unwrap()).unwrap(),
        (false, [0, 0])
    );
    assert!(may_dump(way.plain().build().unwrap()).unwrap().0);
}

/// Under `fork_each_call` that is in the sandbox too.
fn it_cannot_signal_its_parent(way: Way) {
    let signals: fn(&Context, ()) -> _ = |_, ()| {
        let parent = std::os::unix::process::parent_id();
        let sent = [
            sys!(SYS_kill, parent, 0),
            sys!(SYS_tkill, parent, 0),
            sys!(SYS_tgkill, parent, parent, 0),
        ];
        Ok(sent.map(|it| it.is_ok()))
    };
    assert_eq!(way.confined().isolate((), signals).unwrap(), [false; 3]);
    assert_eq!(way.plain().isolate((), signals).unwrap(), [true; 3]);
}
