//! What a pool must do wherever it is.

use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::hint::black_box;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{env, process, thread};

static LOADS: AtomicU32 = AtomicU32::new(0);

/// With that number, lld puts it after the pool's own.
#[used]
#[cfg_attr(
    target_os = "macos",
    unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
)]
#[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array.70000"))]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn count() {
        LOADS.fetch_add(1, Relaxed);
    }
    count
};

/// Panics unless all is well.
pub fn check_everything() {
    multi_testkit::leave_no_core_dumps();
    let pool = Pool::new(2).unwrap();
    calls_run_elsewhere(&pool);
    a_worker_is_a_plain_process(&pool);
    a_failure_costs_one_call(&pool);
    a_worker_has_its_state();
    a_worker_can_fork_and_have_workers();
}

fn calls_run_elsewhere(pool: &Pool) {
    let doubled = pool.map(&Context::new(), 0..100, |_, n: u32| Ok(2 * n));
    assert!(
        doubled
            .into_iter()
            .map(Result::unwrap)
            .eq((0..200).step_by(2))
    );
    let pid = pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    assert_ne!(pid.unwrap(), process::id());
}

fn environment(_: &Context, (): ()) -> anyhow::Result<BTreeMap<OsString, OsString>> {
    // Where no limit can carry the mark of its descendants, this variable does.
    let has_limits = cfg!(all(target_os = "linux", not(multi_portable)));
    let is_own = |name: &OsString| !has_limits && name == "MULTI_ANCESTORS";
    Ok(env::vars_os().filter(|it| !is_own(&it.0)).collect())
}

fn a_worker_is_a_plain_process(pool: &Pool) {
    let context = Context::new();
    let theirs = pool.call(&context, (), environment).unwrap();
    let ours = environment(&context, ()).unwrap();
    let differs = |name: &&OsString| theirs.get(*name) != ours.get(*name);
    assert_eq!(theirs.keys().chain(ours.keys()).find(differs), None);
    let seen = pool.call(&context, (), |_, ()| {
        let input = std::io::read_to_string(std::io::stdin())?;
        let loads = thread::spawn(|| LOADS.load(Relaxed)).join().unwrap();
        Ok((input, loads))
    });
    assert_eq!(seen.unwrap(), (String::new(), 1));
}

#[inline(never)]
pub(crate) fn crash(_: &Context, address: usize) -> anyhow::Result<u8> {
    // SAFETY: none; it is to fault.
    Ok(unsafe { (black_box(address + 8) as *const u8).read_volatile() })
}

/// Its frames are large, or ThreadSanitizer's record of them would overflow before the stack does.
fn recurse(depth: u64) -> u64 {
    match black_box([depth; 128])[0] {
        u64::MAX => 0,
        _ => black_box(recurse(depth + 1)) + 1,
    }
}

fn a_failure_costs_one_call(pool: &Pool) {
    let (context, crashed) = (Context::new(), |signal| ErrorKind::Crashed { signal });
    let error = pool.call(&context, 0, crash).unwrap_err();
    assert_eq!(error.kind(), crashed(libc::SIGSEGV));
    let trace = error.backtrace().unwrap();
    let is_stripped = option_env!("CARGO_PROFILE_RELEASE_STRIP").is_some();
    assert!(trace.contains("checks::crash") || is_stripped, "{trace}");

    let quiet = Pool::builder().capture_output(4096);
    let error = (quiet.clone().isolate(0, |_, depth| Ok(recurse(depth)))).unwrap_err();
    assert_eq!(error.kind(), crashed(libc::SIGABRT));
    assert!(error.output().unwrap().contains("has overflowed its stack"));

    let error = quiet.isolate((), |_, ()| -> anyhow::Result<()> { panic!("on purpose") });
    let panicked = match cfg!(panic = "abort") {
        true => crashed(libc::SIGABRT),
        false => ErrorKind::Panicked,
    };
    assert_eq!(error.unwrap_err().kind(), panicked);

    let brief = Pool::builder().task_timeout(Duration::from_millis(20));
    let hang = |_: &Context, ()| -> anyhow::Result<()> {
        loop {
            thread::park();
        }
    };
    let error = brief.grace(Duration::ZERO).isolate((), hang).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    calls_run_elsewhere(pool);
}

fn a_worker_has_its_state() {
    let pool = Pool::builder().workers(1).build_with(20, |n: u32| Ok(n));
    let add = |_: &Context, state: &mut u32, n: u32| Ok(*state + n);
    assert_eq!(pool.unwrap().call(&Context::new(), 1, add).unwrap(), 21);
}

fn a_worker_can_fork_and_have_workers() {
    let sum = isolate((), |_, ()| {
        let forked = Processes::new().map([20], |_, n: u32| Ok(n)).remove(0)?;
        Ok(forked + isolate(1, |_, n: u32| Ok(n))?)
    });
    assert_eq!(sum.unwrap(), 21);
}
