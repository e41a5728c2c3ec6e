//! What is peculiar to `Pthreads`. What it shares with other backends is in `multi-conformance`.

#[cfg(target_os = "linux")]
mod linux;

use multi_pthread::prelude::*;
use multi_testkit::{Counter, Flag, Suite, cases};
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::hint::black_box;
use std::process::ExitCode;
use std::time::Duration;

/// What `look` sees on a thread of `backend`.
fn seen_on<T: Send>(backend: &Pthreads, look: fn() -> T) -> T {
    backend
        .scope(|g| g.spawn(move |_| Ok(look())))
        .unwrap()
        .remove(0)
}

/// Neither tasks nor items may run, and each error must hold `words`.
#[track_caller]
fn assert_refused(backend: &Pthreads, words: &str) {
    let runs = Counter::new();
    let tasks = backend.scope(|g| (0..2).for_each(|_| g.spawn(|_| Ok(runs.increment()))));
    let items = backend.map(0..5, |_, _| Ok(runs.increment()));
    let mut errors = Vec::from_iter(tasks.unwrap_err());
    errors.extend(items.into_iter().filter_map(Result::err));
    assert_eq!((errors.len(), runs.get()), (7, 0));
    for error in errors {
        assert!(
            error.kind() == ErrorKind::NotStarted && error.to_string().contains(words),
            "{error:?}"
        );
    }
}

struct AtExit(Option<Box<dyn FnOnce()>>);

impl Drop for AtExit {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|call| call());
    }
}

/// Has a thread-local's destructor call `call`.
fn at_thread_exit(call: impl FnOnce() + 'static) {
    thread_local!(static HOOK: RefCell<AtExit> = const { RefCell::new(AtExit(None)) });
    HOOK.with_borrow_mut(|hook| hook.0 = Some(Box::new(call)));
}

fn thread_locals_are_dropped_before_a_task_counts_as_ended() {
    type Wait = fn(multi_pthread::PthreadGroup<()>, &dyn Fn());
    let ways: [Wait; 4] = [
        |group, look| {
            let _ = group.wait();
            look();
        },
        |group, look| {
            let _ = group.completed().next();
            look();
        },
        |group, look| {
            let _ = group.wait_timeout(Duration::MAX);
            look();
        },
        |group, look| {
            group.done().wait();
            look();
        },
    ];
    for wait in ways {
        let (group, dropped) = (Pthreads::new().group(), Flag::new());
        let flag = dropped.clone();
        group.spawn(|_| {
            at_thread_exit(move || {
                std::thread::sleep(Duration::from_millis(20));
                flag.set();
            });
            Ok(())
        });
        wait(group, &|| assert!(dropped.is_set()));
    }
}

fn a_destructor_that_blocks_does_not_outlast_a_time_limit() {
    let (group, go) = (Pthreads::new().group(), Flag::new());
    let flag = go.clone();
    group.spawn(|_| {
        at_thread_exit(move || flag.wait());
        Ok(())
    });
    assert!(group.wait_timeout(Duration::from_millis(50)).is_err());
    go.set();
    group.wait().unwrap();
}

#[cfg(target_os = "linux")]
fn a_task_whose_thread_is_gone_is_seen_as_ended_at_the_first_look() {
    let looks: [fn(&multi_pthread::PthreadGroup<()>) -> bool; 3] = [
        |group| group.try_spawn(|_| Ok(())).is_ok(),
        |group| group.wait_timeout(Duration::ZERO).is_ok(),
        |group| group.done().is_cancelled(),
    ];
    let exists = |id: i32| std::fs::exists(format!("/proc/self/task/{id}")).unwrap();
    for look in looks {
        let (group, (tell, told)) = (
            Pthreads::new().limit(1).queue(0).group(),
            std::sync::mpsc::channel(),
        );
        group.spawn(move |_| Ok(tell.send(nix::unistd::gettid().as_raw())?));
        let id = told.recv().unwrap();
        multi_testkit::eventually("the thread exits", || !exists(id));
        assert!(look(&group));
    }
}

fn a_destructor_that_blocks_holds_up_only_its_own_task() {
    let (group, stuck, go) = (Pthreads::new().limit(2).group(), Flag::new(), Flag::new());
    let flags = (stuck.clone(), go.clone());
    group.spawn(|_| {
        at_thread_exit(move || {
            flags.0.set();
            flags.1.wait();
        });
        Ok(0)
    });
    stuck.wait();
    (1..50).for_each(|value| group.spawn(move |_| Ok(value)));
    let others = group.completed().take(49).map(|it| it.result.unwrap());
    assert!(others.eq(1..50));
    go.set();
    assert_eq!(group.wait().unwrap(), [0]);
}

fn the_destructors_of_c_code_run_before_a_task_counts_as_ended() {
    unsafe extern "C" fn slowly(flag: *mut libc::c_void) {
        std::thread::sleep(Duration::from_millis(20));
        // SAFETY: the only value is the flag below, which outlives the thread.
        unsafe { &*flag.cast::<Flag>() }.set();
    }
    // Keys are destroyed in the order in which they were made, so have the library's come first.
    seen_on(&Pthreads::new(), || ());
    let (dropped, mut key) = (Flag::new(), 0);
    // SAFETY: the call writes only to `key`.
    let code = unsafe { libc::pthread_key_create(&mut key, Some(slowly)) };
    assert_eq!(code, 0);
    let codes = Pthreads::new().scope(|g| {
        // SAFETY: the key exists.
        g.spawn(|_| Ok(unsafe { libc::pthread_setspecific(key, (&raw const dropped).cast()) }));
        g.wait_timeout(Duration::MAX).unwrap();
        assert!(dropped.is_set());
    });
    assert_eq!(codes.unwrap(), [0]);
}

fn thread_locals_start_clean_for_each_task() {
    thread_local!(static USED: Cell<bool> = const { Cell::new(false) });
    let was_used = Pthreads::new()
        .limit(1)
        .scope(|g| (0..20).for_each(|_| g.spawn(|_| Ok(USED.replace(true)))));
    assert_eq!(was_used.unwrap(), [false; 20]);
}

fn a_tasks_name_is_its_threads_cut_at_a_whole_character() {
    fn own_name(_: &Context) -> anyhow::Result<String> {
        let mut name = [0_u8; 64];
        // SAFETY: the call writes at most the length that it is given.
        unsafe {
            libc::pthread_getname_np(libc::pthread_self(), name.as_mut_ptr().cast(), name.len())
        };
        Ok(CStr::from_bytes_until_nul(&name)?.to_str()?.to_owned())
    }
    let names = Pthreads::new().scope(|g| {
        for name in ["resize", "nul\0inside", &"é".repeat(100)] {
            g.spawn_named(name, own_name);
        }
    });
    let fit = if cfg!(target_os = "linux") { 7 } else { 31 };
    assert_eq!(names.unwrap(), ["resize", "nul", &"é".repeat(fit)]);
}

fn a_large_stack_holds_a_large_frame_in_tasks_and_in_maps() {
    fn large_frame() -> usize {
        black_box(&[black_box(1_u8); 12 << 20]).len()
    }
    let backend = Pthreads::new().stack_size((32 << 20) + 1);
    assert_eq!(seen_on(&backend, large_frame), 12 << 20);
    assert!(
        backend
            .map(0..3, |_, _| Ok(large_frame()))
            .iter()
            .all(Result::is_ok)
    );
}

fn sizes_that_cannot_be_had_are_refused_by_name() {
    for bytes in [0, usize::MAX / 8, usize::MAX] {
        assert_refused(
            &Pthreads::new().stack_size(bytes),
            &format!("stack_size({bytes})"),
        );
        assert_refused(
            &Pthreads::new().guard_size(bytes),
            &format!("guard_size({bytes})"),
        );
    }
}

fn cpus_that_do_not_exist_are_refused_by_name() {
    for cpus in [vec![], vec![60_000], vec![usize::MAX]] {
        assert_refused(&Pthreads::new().pin_to(cpus), "pin_to");
    }
}

fn a_priority_out_of_range_is_refused_by_name() {
    for nice in [i32::MIN, -21, 20, i32::MAX] {
        assert_refused(
            &Pthreads::new().priority(nice),
            &format!("priority({nice})"),
        );
    }
}

fn main() -> ExitCode {
    let suite = Suite::new().cases(cases![
        thread_locals_are_dropped_before_a_task_counts_as_ended,
        a_destructor_that_blocks_does_not_outlast_a_time_limit,
        #[cfg(target_os = "linux")]
        a_task_whose_thread_is_gone_is_seen_as_ended_at_the_first_look,
        a_destructor_that_blocks_holds_up_only_its_own_task,
        the_destructors_of_c_code_run_before_a_task_counts_as_ended,
        thread_locals_start_clean_for_each_task,
        a_tasks_name_is_its_threads_cut_at_a_whole_character,
        a_large_stack_holds_a_large_frame_in_tasks_and_in_maps,
        sizes_that_cannot_be_had_are_refused_by_name,
        cpus_that_do_not_exist_are_refused_by_name,
        a_priority_out_of_range_is_refused_by_name,
    ]);
    #[cfg(target_os = "linux")]
    let suite = suite.module("linux", linux::cases());
    suite.run()
}
