//! What a confined worker can see of other calls, and change of its own.

use crate::attempts::sys;
use crate::support::MB;
use crate::ways::{LANDLOCK, Way, call, each_way, mappings, needing};
use multi_proc::{Context, Pool, PoolBuilder, ReplySender, Sandbox, SharedBytes};
use multi_testkit::{Case, cases};
use std::collections::BTreeSet;
use std::hint::black_box;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::sync::Mutex;

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        two_workers_share_no_memory,
        a_process_for_each_call_sees_no_other
    ];
    all.extend(cases![
        a_worker_sees_no_call_that_waits,
        a_value_that_has_arrived_stays_as_it_is
    ]);
    needing(LANDLOCK, all).collect()
}

/// The grant shows a worker only where its own memory is, which it could also find by trying.
fn confined(plain: PoolBuilder) -> PoolBuilder {
    plain.sandbox(Sandbox::new().read("/proc"))
}

fn two_workers_share_no_memory(way: Way) {
    let shared_by = |builder: PoolBuilder| {
        let (pool, ctx) = (builder.workers(2).build().unwrap(), Context::new());
        let start = || {
            let task: fn(&Context, (), &mut ReplySender<BTreeSet<u64>>) -> _ = |ctx, (), out| {
                let shared = mappings()
                    .into_iter()
                    .filter(|it| it.permissions.ends_with('s'));
                out.send(&shared.map(|it| it.inode).collect())?;
                Ok(ctx.sleep(std::time::Duration::from_secs(600))?)
            };
            pool.submit_streaming(&ctx, (), task).into_iter()
        };
        let mut running = [start(), start()];
        let [first, second] = running.each_mut().map(|it| it.next().unwrap().unwrap());
        first.intersection(&second).count()
    };
    assert_eq!(shared_by(confined(way.plain())), 0);
    assert!(shared_by(way.plain()) > 0);
}

/// No copy of it is in the program, or in the one who looks for it.
fn secret(seed: u64) -> String {
    (0..24).map(|at| secret_byte(seed, at) as char).collect()
}

fn secret_byte(seed: u64, at: usize) -> u8 {
    b'a' + ((black_box(seed) + 1)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .rotate_left(5 * at as u32)
        % 26) as u8
}

/// Whether the secret is anywhere in this process's data.
fn finds(_: &Context, seed: u64) -> anyhow::Result<bool> {
    let complement: [u8; 24] = std::array::from_fn(|at| !secret_byte(seed, at));
    let (mut reader, writer) = std::io::pipe()?;
    let mut page = [0; 4096];
    // A sanitizer has terabytes of its own.
    let is_data = |it: &&crate::ways::Mapped| {
        (it.permissions.starts_with("rw") || it.permissions == "r--s") && it.range.len() < 64 * MB
    };
    for start in mappings()
        .iter()
        .filter(is_data)
        .flat_map(|it| it.range.clone().step_by(4096))
    {
        // The kernel copies it, since Rust may not read what it does not own.
        if sys!(SYS_write, writer.as_raw_fd(), start, page.len()).is_ok() {
            reader.read_exact(&mut page)?;
            let is_it = |bytes: &[u8]| {
                bytes[0] == !complement[0] && bytes.iter().map(|it| !it).eq(complement)
            };
            if page != [0; 4096] && page.windows(complement.len()).any(is_it) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn sees_earlier_calls(pool: &Pool) -> [bool; 4] {
    let long = |seed| secret(seed).repeat(2000);
    call(pool, secret(0).repeat(20), |_, _| Ok(())).unwrap();
    call(pool, long(1), |_, _| Ok(())).unwrap();
    call(pool, (), |_, ()| Ok(secret(2).repeat(2000))).unwrap();
    call::<(), ()>(pool, (), |_, ()| anyhow::bail!(secret(3).repeat(20))).unwrap_err();
    [0, 1, 2, 3].map(|seed| call(pool, seed, finds).unwrap())
}

fn a_process_for_each_call_sees_no_other(way: Way) {
    let fresh = if way == Way::Fork {
        way.plain()
    } else {
        way.plain().recycle_after(1)
    };
    assert_eq!(
        sees_earlier_calls(&confined(fresh).build().unwrap()),
        [false; 4]
    );
    assert_eq!(sees_earlier_calls(&way.plain().build().unwrap()), [true; 4]);
}

fn a_worker_sees_no_call_that_waits() {
    let sees = |builder: PoolBuilder| {
        let (pool, ctx) = (builder.build().unwrap(), Context::new());
        let (reader, writer) = std::io::pipe().unwrap();
        let gate = multi_proc::Descriptor::from(std::os::fd::OwnedFd::from(reader));
        let looking = pool.submit(&ctx, gate, |ctx, gate| {
            std::io::read_to_string(std::fs::File::from(std::os::fd::OwnedFd::from(gate)))?;
            finds(ctx, 0)
        });
        let _waiting = pool.submit(&ctx, secret(0).repeat(20), |_, _| Ok(()));
        drop(writer);
        looking.wait().unwrap()
    };
    assert!(!sees(confined(Way::Worker.plain())));
    assert!(sees(Way::Worker.plain()));
}

fn a_value_that_has_arrived_stays_as_it_is() {
    static KEPT: Mutex<Option<SharedBytes>> = Mutex::new(None);
    let pool = Way::Worker
        .plain()
        .sandbox(Sandbox::new().write("/proc"))
        .build()
        .unwrap();
    let (shared, copied) = call(&pool, (), |_, ()| {
        let shared = SharedBytes::build(MB, |bytes| bytes.fill(7))?;
        Ok((
            KEPT.lock().unwrap().insert(shared).clone(),
            vec![7_u8; 1000],
        ))
    })
    .unwrap();
    let tried = call(&pool, (), |_, ()| {
        let start = KEPT.lock().unwrap().as_ref().unwrap().as_ptr().cast_mut();
        let is_its_file = |fd: &i32| {
            std::fs::metadata(format!("/proc/self/fd/{fd}")).is_ok_and(|it| it.len() == MB as u64)
        };
        let fd = (3..100).find(is_its_file).unwrap();
        let reopened = std::fs::File::options()
            .read(true)
            .write(true)
            .open(format!("/proc/self/fd/{fd}"));
        let (access, punch) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
        );
        for fd in reopened.iter().map(AsRawFd::as_raw_fd).chain([fd]) {
            anyhow::ensure!(sys!(SYS_pwrite64, fd, b"x", 1_usize, 0_i64).is_err());
            anyhow::ensure!(sys!(SYS_ftruncate, fd, 0_i64).is_err());
            anyhow::ensure!(sys!(SYS_fallocate, fd, punch, 0_i64, MB).is_err());
            anyhow::ensure!(
                sys!(SYS_mmap, 0_usize, MB, access, libc::MAP_SHARED, fd, 0_i64).is_err()
            );
        }
        // This reaches only its own copy.
        sys!(SYS_mprotect, start, MB, access)?;
        // SAFETY: the mapping is writable now, and nothing reads it again.
        unsafe { start.write_bytes(0, MB) };
        Ok(vec![0_u8; MB])
    });
    tried.unwrap();
    assert!(shared.iter().chain(&copied).all(|&it| it == 7) && shared.len() == MB);
}
