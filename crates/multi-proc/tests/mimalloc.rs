//! `memory_limit` with an allocator that reserves its memory ahead, so that the kernel refuses none.

use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Suite, cases};
use serde_bytes::ByteBuf;
use std::hint::black_box;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MB: usize = 1 << 20;

/// Holds that many megabytes for long enough to be looked at.
fn eat(_: &Context, megabytes: usize) -> anyhow::Result<()> {
    let _heap = black_box(Vec::from_iter((0..megabytes).map(|_| vec![1_u8; MB])));
    sleep(Duration::from_millis(if megabytes > 64 {
        600_000
    } else {
        100
    }));
    Ok(())
}

fn only_the_eater_is_killed() {
    const SIZES: [usize; 3] = [32, 96, 32];
    let _snapshot = black_box(vec![1_u8; 100 * MB]);
    let forked = Processes::new()
        .limit(1)
        .memory_limit(64 * MB)
        .map(SIZES, eat);
    let pool = Pool::builder()
        .workers(1)
        .memory_limit(64 * MB)
        .build()
        .unwrap();
    for results in [forked, pool.map(&Context::new(), SIZES, eat)] {
        let [Ok(()), Err(error), Ok(())] = &results[..] else {
            panic!("{results:?}")
        };
        assert!(matches!(error.kind(), ErrorKind::Crashed { .. }));
        assert!(error.to_string().contains("`memory_limit`"), "{error}");
    }
}

fn a_buffer_that_the_library_has_freed_does_not_count() {
    let pool = Pool::builder()
        .workers(1)
        .memory_limit(80 * MB)
        .build()
        .unwrap();
    let len = pool.call(
        &Context::new(),
        ByteBuf::from(vec![7; 50 * MB]),
        |_, bytes| {
            sleep(Duration::from_millis(100));
            Ok(bytes.len())
        },
    );
    assert_eq!(len.unwrap(), 50 * MB);
}

fn main() -> ExitCode {
    let all = cases![
        only_the_eater_is_killed,
        a_buffer_that_the_library_has_freed_does_not_count
    ];
    Suite::new().cases(all).run()
}
