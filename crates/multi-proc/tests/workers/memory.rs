//! What `memory_limit` counts, and when it is blamed.

use crate::support::{MB, hang, read_null};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_testkit::{Case, Suite, cases, program};
use serde_bytes::ByteBuf;
use std::hint::black_box;
use std::time::Duration;
use std::{process, thread};

fn blames_the_limit(error: &TaskError) -> bool {
    error.to_string().contains("`memory_limit`")
}

/// Runs the program `name` with RUST_BACKTRACE set to `backtrace`.
#[track_caller]
fn assert_succeeds(name: &str, backtrace: &str) {
    let output = program(name)
        .env("RUST_BACKTRACE", backtrace)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

fn other_crashes_do_not_blame_it(way: Way) {
    let results = way.memory_limit(64 * MB).run([0, 1, 0, 2], |_, n| match n {
        0 => Ok(u8::from(Vec::<u8>::new().try_reserve(1 << 30).is_err())),
        1 => Ok(read_null()),
        _ => process::abort(),
    });
    let [Ok(_), Err(fault), Ok(_), Err(abort)] = results else {
        panic!("{results:?}")
    };
    assert!(!blames_the_limit(&fault), "{fault}");
    assert!(!blames_the_limit(&abort), "{abort}");
}

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
fn a_fault_after_a_failed_malloc_blames_it(way: Way) {
    let library = crate::faulty::Library::compile();
    let function = library.function("ignores_a_failed_malloc");
    let [result] = way
        .memory_limit(64 * MB)
        .run([function], crate::faulty::call);
    let error = result.unwrap_err();
    crate::support::assert_says(&error, "killed by SIGSEGV");
    assert!(blames_the_limit(&error), "{error}");
}

/// As in a sandbox that ignores the limit, and on macOS.
fn lift_the_kernels_limit() {
    use nix::sys::resource::{Resource::RLIMIT_DATA, getrlimit, setrlimit};
    let (_, hard) = getrlimit(RLIMIT_DATA).unwrap();
    setrlimit(RLIMIT_DATA, hard, hard).unwrap();
}

fn it_holds_without_the_kernels_help(way: Way) {
    let _snapshot = black_box(vec![1_u8; 100 * MB]);
    let error = way.memory_limit(64 * MB).one_fails(|_, bad| {
        lift_the_kernels_limit();
        let _heap = black_box(vec![1_u8; if bad { 80 * MB } else { 16 * MB }]);
        if bad {
            hang()
        }
        // Long enough to be looked at.
        thread::sleep(Duration::from_millis(100));
        Ok(())
    });
    let signal = libc::SIGKILL;
    assert_eq!(error.kind(), ErrorKind::Crashed { signal });
    assert!(blames_the_limit(&error), "{error}");
}

fn a_mapped_file_does_not_count(way: Way) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, vec![1; 64 * MB]).unwrap();
    let [sum] = way
        .memory_limit(16 * MB)
        .run([file.path().to_owned()], |_, path| {
            use nix::sys::mman::{MapFlags, ProtFlags, mmap};
            let (file, len) = (std::fs::File::open(path)?, 64 * MB);
            // SAFETY: the mapping is new, and nobody changes the file.
            let bytes = unsafe {
                let start = mmap(
                    None,
                    len.try_into()?,
                    ProtFlags::PROT_READ,
                    MapFlags::MAP_PRIVATE,
                    file,
                    0,
                )?;
                std::slice::from_raw_parts(start.as_ptr().cast::<u8>(), len)
            };
            let sum = bytes
                .iter()
                .step_by(4096)
                .map(|&byte| usize::from(byte))
                .sum::<usize>();
            thread::sleep(Duration::from_millis(100));
            Ok(sum)
        });
    assert_eq!(sum.unwrap(), 64 * MB / 4096);
}

/// The manual states both, since they follow from `RLIMIT_DATA`.
#[cfg(target_os = "linux")]
fn memory_limit_counts_a_private_writable_mapping_and_is_inherited(way: Way) {
    let [result] = way.memory_limit(16 * MB).run([()], |_, ()| {
        use nix::sys::mman::{MapFlags, ProtFlags, mmap};
        let (file, len) = (tempfile::tempfile()?, 64 * MB);
        file.set_len(len as u64)?;
        let (access, flags) = (ProtFlags::PROT_WRITE, MapFlags::MAP_PRIVATE);
        // SAFETY: the mapping is new, and is never used.
        let refusal = unsafe { mmap(None, len.try_into()?, access, flags, file, 0) }.err();
        let limit = process::Command::new("sh")
            .args(["-c", "ulimit -d"])
            .output()?;
        Ok((
            refusal.map(|it| it as i32),
            String::from_utf8(limit.stdout)?,
        ))
    });
    let (refusal, limit) = result.unwrap();
    assert_eq!(refusal, Some(libc::ENOMEM));
    assert!(limit.trim().parse::<usize>().unwrap() >= 16 << 10);
}

fn a_value_on_its_way_counts_once(way: Way) {
    let way = way.memory_limit(80 * MB);
    let bytes = || ByteBuf::from(vec![7; 50 * MB]);
    let lens = way.run([bytes(), bytes(), bytes()], |_, bytes| Ok(bytes.len()));
    assert_eq!(lens.map(Result::unwrap), [50 * MB; 3]);
    for value in way.run([(); 3], |_, ()| Ok(ByteBuf::from(vec![7; 50 * MB]))) {
        assert!(value.unwrap() == bytes());
    }
    let texts = || vec!["x".repeat(MB / 100); 5000];
    for value in way.run([texts(), texts(), texts()], |_, texts| Ok(texts)) {
        assert!(value.unwrap() == texts());
    }
    // The limit is back afterwards.
    let [eater] = way.run([bytes()], |_, bytes| -> anyhow::Result<()> {
        // A fork has its argument in the snapshot, and can reuse whatever its parent's heap has free.
        let more = multi_proc::worker_index().map_or(400, |_| 40);
        let _both = black_box((vec![1_u8; more * MB], bytes));
        hang()
    });
    assert!(blames_the_limit(&eater.unwrap_err()));
}

/// Elsewhere the decoder makes sure of more free memory than this before it goes on with a large value.
fn an_argument_that_fits_a_small_memory_limit_arrives() {
    let pool = Pool::builder().workers(1).memory_limit(3 * MB);
    let lines = vec!["x".repeat(1000); 500];
    let count = |_: &Context, lines: Vec<String>| Ok(lines.len());
    let result = pool.build().unwrap().call(&Context::new(), lines, count);
    assert_eq!(result.unwrap(), 500);
}

fn a_value_that_can_stop_its_group_counts_once() {
    let backend = Processes::new()
        .memory_limit(80 * MB)
        .until(Until::FirstError);
    let values = backend.scope(|g| g.spawn(|_| Ok(ByteBuf::from(vec![7; 50 * MB]))));
    assert_eq!(values.unwrap()[0].len(), 50 * MB);
}

fn a_large_value_from_the_snapshot_does_not_count_while_it_is_sent() {
    struct Borrowed(std::borrow::Cow<'static, [u8]>);
    impl serde::Serialize for Borrowed {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            to.serialize_bytes(&self.0)
        }
    }
    impl<'de> serde::Deserialize<'de> for Borrowed {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            ByteBuf::deserialize(from).map(|bytes| Self(bytes.into_vec().into()))
        }
    }
    let bytes: &[u8] = vec![7; 150 * MB].leak();
    let backend = Processes::new()
        .memory_limit(32 * MB)
        .until(Until::FirstError);
    let values = backend.scope(|g| g.spawn(|_| Ok(Borrowed(bytes.into()))));
    assert!(values.unwrap()[0].0 == bytes);
}

fn a_worker_that_ends_a_task_above_it_costs_the_next_nothing() {
    let builder = Pool::builder().workers(1).memory_limit(2 * MB);
    let results = builder
        .build()
        .unwrap()
        .map(&Context::new(), [true, false], |_, eats| {
            if eats {
                lift_the_kernels_limit();
                black_box(vec![1_u8; 40 * MB].leak());
            }
            // Only the second is sure to be looked at.
            thread::sleep(Duration::from_millis(if eats { 0 } else { 100 }));
            Ok(())
        });
    assert!(blames_the_limit(results[0].as_ref().unwrap_err()));
    results[1].as_ref().unwrap();
}

fn no_task_pays_for_the_leak_of_another(way: Way) {
    let way = way.one_at_a_time().memory_limit(64 * MB);
    // The first is too small to have its worker replaced, and the second is never touched.
    let leaks = [(12, 1), (55, 0), (30, 1), (40, 1), (55, 1)];
    let leak = |_: &Context, (size, byte)| Ok(black_box(vec![byte as u8; size * MB].leak()).len());
    way.run(leaks, leak)
        .into_iter()
        .for_each(|it| _ = it.unwrap());
}

/// As with an allocator that has reserved its memory, only what is touched shows.
fn a_quick_item_that_can_stop_its_map_pays_for_its_own_leak() {
    let backend = Processes::new().limit(1).memory_limit(MB / 2);
    let until = Until::Quorum {
        successes: 20,
        allowed_errors: 20,
    };
    let results = backend.until(until).map(0..20, |_, n| {
        if n == 10 {
            lift_the_kernels_limit();
            black_box(vec![1_u8; 2 * MB].leak());
        }
        thread::sleep(Duration::from_millis(if n > 10 { 20 } else { 0 }));
        Ok(())
    });
    let failed = Vec::from_iter(results.iter().filter_map(|it| it.as_ref().err()));
    assert!(
        matches!(failed[..], [only] if only.index() == 10 && blames_the_limit(only)),
        "{failed:?}"
    );
}

/// It leaves no memory for std to find the names with.
#[cfg(target_env = "gnu")]
fn print_an_error_at_the_limit() {
    for kind in crate::way::Kind::ALL {
        let [result] = Way::new(kind).memory_limit(16 * MB).run([()], |_, ()| {
            let error = anyhow::anyhow!("it has failed");
            let mut out = Vec::with_capacity(MB);
            for size in [MB, 4096, 64] {
                let mut piece = Vec::<u8>::new();
                while piece.try_reserve_exact(size).is_ok() {
                    std::mem::forget(black_box(std::mem::take(&mut piece)));
                }
            }
            Ok(std::io::Write::write_fmt(
                &mut out,
                format_args!("{error:?}"),
            )?)
        });
        let error = result.unwrap_err();
        assert!(blames_the_limit(&error), "{error}");
    }
}

#[cfg(target_env = "gnu")]
fn a_task_that_prints_an_error_at_its_memory_limit_ends() {
    assert_succeeds("print_an_error_at_the_limit", "1");
}

fn panic_and_then_eat() {
    for kind in crate::way::Kind::ALL {
        let results = Way::new(kind)
            .memory_limit(32 * MB)
            .run([1, 0, 16, 16, 48], |_, size| {
                assert!(size != 0);
                // This prints the error's backtrace before the panic begins.
                black_box(if size == 1 {
                    Err(anyhow::anyhow!("no"))
                } else {
                    Ok(())
                })
                .unwrap();
                let heap = black_box(vec![1_u8; size * MB]);
                if size > 32 { hang() } else { Ok(heap.len()) }
            });
        let [Err(first), Err(second), Ok(_), Ok(_), Err(eater)] = results else {
            panic!("{results:?}")
        };
        assert_eq!([first.kind(), second.kind()], [ErrorKind::Panicked; 2]);
        assert!(blames_the_limit(&eater), "{eater}");
    }
}

fn printing_a_backtrace_does_not_count() {
    for setting in ["0", "1"] {
        assert_succeeds("panic_and_then_eat", setting);
    }
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        other_crashes_do_not_blame_it,
        #[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
        a_fault_after_a_failed_malloc_blames_it,
        it_holds_without_the_kernels_help,
        a_mapped_file_does_not_count,
        #[cfg(target_os = "linux")]
        memory_limit_counts_a_private_writable_mapping_and_is_inherited,
        a_value_on_its_way_counts_once,
        no_task_pays_for_the_leak_of_another,
    ];
    all.extend(cases![
        an_argument_that_fits_a_small_memory_limit_arrives,
        a_value_that_can_stop_its_group_counts_once,
        a_large_value_from_the_snapshot_does_not_count_while_it_is_sent,
        a_worker_that_ends_a_task_above_it_costs_the_next_nothing,
        a_quick_item_that_can_stop_its_map_pays_for_its_own_leak,
        #[cfg(target_env = "gnu")]
        a_task_that_prints_an_error_at_its_memory_limit_ends,
        printing_a_backtrace_does_not_count,
    ]);
    all
}

pub fn add_programs(suite: Suite) -> Suite {
    #[cfg(target_env = "gnu")]
    let suite = suite.program("print_an_error_at_the_limit", print_an_error_at_the_limit);
    suite.program("panic_and_then_eat", panic_and_then_eat)
}
