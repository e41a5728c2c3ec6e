//! The parent keeps the limits by its own measure.

use crate::attempts::sys;
use crate::hostile::link::OwnLink;
use crate::support::{MB, assert_says, hang, has_ended};
use crate::ways::{LANDLOCK, Way, call, each_way, needing};
use multi_proc::{Context, ErrorKind, PoolBuilder, Sandbox};
use multi_testkit::{Case, cases, eventually};
use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{process, thread};

const LIMIT: usize = 32 * MB;

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_task_has_its_whole_memory_limit_and_no_more,
        page_tables_count_towards_it,
        memory_that_no_limit_would_count_is_denied,
    ];
    let mut lying = each_way![
        a_task_cannot_lift_its_memory_limit,
        nor_by_ending_its_first_thread,
        a_task_cannot_lift_its_cpu_limit,
        a_task_cannot_put_its_deadline_off,
    ];
    lying.extend(cases![
        a_worker_that_says_it_is_idle_has_its_memory_limit_too
    ]);
    all.extend(needing(LANDLOCK, lying));
    all
}

fn seeing_its_link(way: Way) -> PoolBuilder {
    way.plain().sandbox(Sandbox::new().read("/proc"))
}

fn a_task_has_its_whole_memory_limit_and_no_more(way: Way) {
    let pool = way.confined().memory_limit(LIMIT).build().unwrap();
    let eat = |bytes| {
        call(&pool, bytes, |_, bytes| {
            Ok(black_box(vec![1_u8; bytes]).len())
        })
    };
    assert_eq!(eat(LIMIT - 2 * MB).unwrap(), LIMIT - 2 * MB);
    assert_says(&eat(LIMIT + 8 * MB).unwrap_err(), "memory_limit");
    // Its argument's bytes are not its own.
    let argument = "x".repeat(LIMIT * 3 / 4);
    let sleeps = call(&pool, argument, |_, text| {
        thread::sleep(Duration::from_millis(50));
        Ok(text.len())
    });
    assert_eq!(sleeps.unwrap(), LIMIT * 3 / 4);
}

fn memory_that_no_limit_would_count_is_denied(way: Way) {
    let makes: fn(&Context, ()) -> _ = |_, ()| {
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        let mapping = sys!(SYS_mmap, 0_usize, MB, libc::PROT_WRITE, flags, -1, 0_i64);
        Ok([
            mapping.is_ok(),
            sys!(SYS_memfd_create, c"".as_ptr(), 0).is_ok(),
        ])
    };
    assert_eq!(
        way.confined()
            .memory_limit(LIMIT)
            .isolate((), makes)
            .unwrap(),
        [false; 2]
    );
    assert_eq!(
        way.plain().memory_limit(LIMIT).isolate((), makes).unwrap(),
        [true; 2]
    );
}

fn page_tables_count_towards_it(way: Way) {
    let eaten = way
        .confined()
        .memory_limit(LIMIT)
        .isolate::<(), ()>((), |_, ()| {
            // Each page of a table covers two megabytes.
            let (len, flags) = (4 * LIMIT * 512, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
            // SAFETY: the mapping is new, and is only read.
            unsafe {
                let start = libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ, flags, -1, 0);
                anyhow::ensure!(start != libc::MAP_FAILED);
                libc::madvise(start, len, libc::MADV_NOHUGEPAGE);
                (0..len)
                    .step_by(2 * MB)
                    .for_each(|at| _ = start.cast::<u8>().add(at).read_volatile());
            }
            hang()
        });
    assert_says(&eaten.unwrap_err(), "memory_limit");
}

fn lift(resource: i32) {
    sys!(SYS_prlimit64, 0, resource, &[u64::MAX; 2], 0_usize).unwrap();
}

/// It stops at eight times the limit, and waits for its end.
fn lift_and_eat(link: &OwnLink) -> ! {
    lift(libc::RLIMIT_DATA as i32);
    link.header().ceiling.store(0, Relaxed);
    let _held = black_box(vec![1_u8; 8 * LIMIT]);
    hang()
}

fn a_task_cannot_lift_its_memory_limit(way: Way) {
    let eaten = seeing_its_link(way)
        .memory_limit(LIMIT)
        .isolate::<(), ()>((), |_, ()| lift_and_eat(&OwnLink::find()));
    assert_says(&eaten.unwrap_err(), "memory_limit");
}

fn nor_by_ending_its_first_thread(way: Way) {
    extern "C" fn end_thread(_: i32) {
        let _ = sys!(SYS_exit, 0);
    }
    let eaten = seeing_its_link(way)
        .memory_limit(LIMIT)
        .isolate::<(), ()>((), |_, ()| {
            let (link, pid) = (OwnLink::find(), process::id());
            // The first thread of a fork blocks all signals but faults.
            crate::support::set_handler(libc::SIGFPE, end_thread);
            thread::spawn(move || {
                sys!(SYS_tgkill, pid, pid, libc::SIGFPE).unwrap();
                while !has_ended(pid) {}
                lift_and_eat(&link)
            });
            hang()
        });
    assert_says(&eaten.unwrap_err(), "memory_limit");
}

fn a_worker_that_says_it_is_idle_has_its_memory_limit_too() {
    let pool = seeing_its_link(Way::Worker)
        .memory_limit(LIMIT)
        .build()
        .unwrap();
    let pid = call(&pool, (), |_, ()| {
        let link = OwnLink::find();
        thread::spawn(move || {
            while !link.header().is_free() {}
            // The ticks of the call are over by then.
            thread::sleep(Duration::from_millis(100));
            lift_and_eat(&link)
        });
        Ok(process::id())
    });
    let pid = pid.unwrap();
    eventually("it has been killed", || {
        !std::path::Path::new(&format!("/proc/{pid}")).exists()
    });
}

fn a_task_cannot_lift_its_cpu_limit(way: Way) {
    let builder = way.confined().cpu_limit(Duration::from_millis(1));
    let spun = builder.isolate::<(), ()>((), |_, ()| {
        lift(libc::RLIMIT_CPU as i32);
        loop {
            std::hint::spin_loop();
        }
    });
    assert_says(&spun.unwrap_err(), "cpu_limit");
}

fn a_task_cannot_put_its_deadline_off(way: Way) {
    let builder = seeing_its_link(way).task_timeout(Duration::from_millis(300));
    let hung = builder
        .grace(Duration::ZERO)
        .isolate::<(), ()>((), |_, ()| {
            let link = OwnLink::find();
            nix::sys::signal::SigSet::all().thread_block()?;
            loop {
                link.header().prepare(link.job(), u64::MAX / 2);
            }
        });
    assert_eq!(hung.unwrap_err().kind(), ErrorKind::TimedOut);
}
