//! The parent trusts nothing. Here each trick is tried alone, and in `storm` at random.

pub mod link;
mod moves;
mod storm;

use crate::attempts::sys;
use crate::support::{MB, assert_no_children, assert_says, hang};
use crate::ways::{
    LANDLOCK, LANDLOCK_6, Way, call, checked, count_descriptors, each_way, needing, not_as_root,
};
use link::{OwnLink, REPLIES, encoded, frame};
use multi_link::{Tag, relay};
use multi_proc::{Context, Descriptor, ErrorKind, PoolBuilder, Sandbox, SharedBytes};
use multi_testkit::{Case, cases, eventually};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use storm::the_parent_and_the_other_workers_are_unharmed;

pub fn cases() -> Vec<Case> {
    let storms = each_way![the_parent_and_the_other_workers_are_unharmed];
    let time = Duration::from_secs(storm::seconds() + 60);
    let mut all = Vec::from_iter(needing(LANDLOCK_6, storms).map(|it| it.timeout(time)));
    all.extend(each_way![
        a_forged_value_arrives,
        a_file_that_could_change_or_is_all_holes_is_no_shared_bytes,
        one_file_cannot_stand_for_countless_mappings,
        a_backtrace_names_no_file_of_its_choice,
        it_cannot_take_back_what_it_has_printed,
        it_gets_no_relay_for_its_output,
        an_error_cannot_be_huge,
        a_flood_of_descriptors_ends_it_and_they_are_closed,
    ]);
    all.extend(cases![
        unasked_descriptors_are_closed,
        it_cannot_be_leaving_for_ever,
        it_gets_one_grace_for_all_that_it_has_claimed,
        a_fork_cannot_spoil_the_output_of_the_next,
        a_job_that_undoes_its_claim_does_not_end_every_worker,
    ]);
    // It passes 300 MB through code that is not optimized.
    #[cfg(feature = "tracing")]
    all.extend(
        cases![a_chain_of_spans_is_neither_deep_nor_kept]
            .into_iter()
            .map(|it| it.timeout(Duration::from_secs(180))),
    );
    all.extend(
        each_way![others_go_on_passing_descriptors]
            .into_iter()
            .map(not_as_root),
    );
    needing(LANDLOCK, all).collect()
}

fn confined(way: Way) -> PoolBuilder {
    let builder = way.plain().sandbox(Sandbox::new().read("/proc"));
    builder.grace(Duration::from_millis(10))
}

/// This shows that the other cases write where the parent reads.
fn a_forged_value_arrives(way: Way) {
    let forged = confined(way).isolate((), |_, ()| -> anyhow::Result<SharedBytes> {
        let body = encoded(&SharedBytes::from_slice(b"sound!")?);
        OwnLink::find().send(Tag::Value, &[file(b"forged", 6, true)], &body);
        hang()
    });
    assert_eq!(&*forged.unwrap(), b"forged");
}

/// A file of `len` that starts with `bytes`.
fn file(bytes: &[u8], len: usize, is_sealed: bool) -> i32 {
    // SAFETY: the name ends in a NUL.
    let fd = checked(unsafe { libc::memfd_create(c"".as_ptr(), libc::MFD_ALLOW_SEALING) }).unwrap();
    sys!(SYS_write, fd, bytes.as_ptr(), bytes.len()).unwrap();
    sys!(SYS_ftruncate, fd, len).unwrap();
    let seals = libc::F_SEAL_WRITE | libc::F_SEAL_SHRINK | libc::F_SEAL_GROW;
    sys!(
        SYS_fcntl,
        fd,
        libc::F_ADD_SEALS,
        if is_sealed { seals } else { 0 }
    )
    .unwrap();
    fd as i32
}

fn a_file_that_could_change_or_is_all_holes_is_no_shared_bytes(way: Way) {
    for (written, is_sealed) in [(MB, false), (1, true)] {
        let forged = confined(way).isolate(
            (written, is_sealed),
            |_, (written, is_sealed)| -> anyhow::Result<SharedBytes> {
                let body = encoded(&SharedBytes::build(MB, |_| ())?);
                OwnLink::find().send(Tag::Value, &[file(&vec![1; written], MB, is_sealed)], &body);
                hang()
            },
        );
        assert_eq!(forged.unwrap_err().kind(), ErrorKind::Codec);
    }
}

fn one_file_cannot_stand_for_countless_mappings(way: Way) {
    let copies = |count| {
        confined(way).isolate(count, |_, count| {
            Ok(vec![SharedBytes::from_slice(b"x")?; count])
        })
    };
    assert_eq!(copies(100).unwrap().len(), 100);
    assert_says(&copies(60_000).unwrap_err(), "too many times");
}

fn a_backtrace_names_no_file_of_its_choice(way: Way) {
    let forge: fn(&Context, ()) -> anyhow::Result<()> = |_, ()| {
        // One frame in a module: its offset, the lengths of no build id and of a path, and the path.
        let trace = [&[2; 9][..], &[0, 0, 9, 0], b"/bin/true"].concat();
        let mut body = Vec::new();
        relay::write_error(&mut body, &anyhow::anyhow!("forged"), &[], usize::MAX);
        relay::append_backtrace(&mut body, &trace, usize::MAX);
        OwnLink::find().send(Tag::Error, &[], &body);
        hang()
    };
    let names_it = |builder: PoolBuilder| {
        let error = builder
            .grace(Duration::from_millis(10))
            .isolate((), forge)
            .unwrap_err();
        assert_eq!(error.to_string(), "forged");
        error.backtrace().is_some_and(|it| it.contains("bin/true"))
    };
    assert!(!names_it(confined(way)));
    assert_eq!(names_it(Way::Worker.plain()), cfg!(feature = "backtrace"));
}

fn it_cannot_take_back_what_it_has_printed(way: Way) {
    let reopens: fn(&Context, ()) -> _ = |_, ()| Ok(File::open("/proc/self/fd/1").is_ok());
    assert!(!confined(way).isolate((), reopens).unwrap());
    assert!(way.plain().capture_output(1).isolate((), reopens).unwrap());
}

fn it_gets_no_relay_for_its_output(way: Way) {
    let own_end = |builder: PoolBuilder| {
        let end = builder.capture_output(1).isolate((), |_, ()| {
            Ok(Descriptor::from(io::stdout().as_fd().try_clone_to_owned()?))
        });
        File::from(OwnedFd::from(end.unwrap()))
    };
    assert!(own_end(confined(way)).write_all(b"late").is_err());
    assert!(own_end(way.plain()).write_all(b"late").is_ok());
    let asked = confined(way).isolate::<(), ()>((), |_, ()| {
        OwnLink::find().send(Tag::FetchPipes, &[], &[]);
        hang()
    });
    assert_says(&asked.unwrap_err(), "overwritten the memory");
}

fn a_flood_of_descriptors_ends_it_and_they_are_closed(way: Way) {
    let pool = confined(way).build().unwrap();
    let before = count_descriptors();
    let flooded = call::<(), ()>(&pool, (), |_, ()| {
        let link = OwnLink::find();
        loop {
            link.send_descriptors(link.job(), &[0; 250]);
        }
    });
    assert_says(&flooded.unwrap_err(), "killed by SIGKILL");
    eventually("they are closed", || count_descriptors() <= before);
}

fn unasked_descriptors_are_closed() {
    let pool = confined(Way::Worker).build().unwrap();
    let before = count_descriptors();
    let sent = call(&pool, (), |_, ()| {
        let link = OwnLink::find();
        link.send_descriptors(link.job(), &[0; 250]);
        Ok(())
    });
    sent.unwrap();
    eventually("it has been replaced", || pool.stats().restarts == 1);
    eventually("they are closed", || count_descriptors() <= before);
}

fn it_cannot_be_leaving_for_ever() {
    let pool = confined(Way::Worker).build().unwrap();
    let answered = call::<(), ()>(&pool, (), |_, ()| {
        let link = OwnLink::find();
        link.send(Tag::Value, &[], &encoded(&()));
        loop {
            link.put(REPLIES, &frame(Tag::Leaving, 0, 0, &[]));
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    answered.unwrap();
    drop(pool);
    assert_no_children();
}

fn a_job_that_undoes_its_claim_does_not_end_every_worker() {
    static LINK: std::sync::OnceLock<OwnLink> = std::sync::OnceLock::new();
    // With the link at hand, and no need to ask for a directory, it is quicker than its parent's next look.
    let builder = confined(Way::Worker).on_start(|| {
        LINK.get_or_init(OwnLink::find);
        Ok(std::env::set_current_dir("/proc")?)
    });
    let pool = builder
        .task_timeout(Duration::from_millis(100))
        .build()
        .unwrap();
    for hangs in [false, true, false, false] {
        let before = pool.stats().restarts;
        let poison = pool.submit(&Context::new(), hangs, |_, hangs| -> anyhow::Result<()> {
            assert!(LINK.get().unwrap().undo_claim());
            if hangs { hang() } else { std::process::abort() }
        });
        assert_ne!(poison.wait().unwrap_err().kind(), ErrorKind::Panicked);
        assert_eq!(call(&pool, 1, |_, n| Ok(n + 1)).unwrap(), 2);
        assert!(pool.stats().restarts <= before + 2);
    }
}

fn an_error_cannot_be_huge(way: Way) {
    let sound = confined(way).isolate::<(), ()>((), |_, ()| anyhow::bail!("x".repeat(2 * MB)));
    assert_says(&sound.unwrap_err(), "cut short");
    let forged = confined(way).isolate::<(), ()>((), |_, ()| {
        OwnLink::find().send(Tag::Error, &[], &vec![1; 2 * MB]);
        hang()
    });
    assert_says(&forged.unwrap_err(), "overwritten the memory");
}

/// The OS limits how many descriptors all the processes of an ordinary user have on their way.
fn others_go_on_passing_descriptors(way: Way) {
    crate::support::set_limit(libc::RLIMIT_NOFILE as _, 1024);
    let (pool, ctx) = (confined(way).workers(2).build().unwrap(), Context::new());
    for _ in 0..3 {
        let _flood = pool.submit(&ctx, (), |_, ()| -> anyhow::Result<()> {
            let link = OwnLink::find();
            let (_, hard) = getrlimit(RLIMIT_NOFILE)?;
            setrlimit(RLIMIT_NOFILE, hard, hard)?;
            loop {
                link.send_descriptors(5, &[0; 250]);
            }
        });
        for _ in 0..30 {
            let file = Descriptor::from(OwnedFd::from(File::open("/dev/null").unwrap()));
            call(&pool, file, |_, file| Ok(file)).unwrap();
        }
    }
}

fn it_gets_one_grace_for_all_that_it_has_claimed() {
    const GRACE: Duration = Duration::from_millis(600);
    const CLAIMED: u64 = 25;
    let (pool, ctx) = (
        confined(Way::Worker).grace(GRACE).build().unwrap(),
        Context::new(),
    );
    let task: fn(&Context, u32) -> _ = |_, n| {
        if n % 500 == 499 {
            let link = OwnLink::find();
            let (job, claim) = (link.job(), link.find_claim().unwrap());
            let claim_of = |at| link.word(claim + 8 * at as usize);
            // It waits for an item that has so many behind it.
            if claim_of(CLAIMED).load(SeqCst) == link::claim_word(job + CLAIMED, 0) {
                (1..=CLAIMED).for_each(|at| claim_of(at).store(1, SeqCst));
                for job in job..=job + CLAIMED {
                    link.put_all(REPLIES, &frame(Tag::Error, job, 0, &[]));
                    std::thread::sleep(GRACE / 2);
                }
            }
        }
        Ok(())
    };
    let mut answered = 0;
    pool.map_each(&ctx, 0.., task, |outcome| {
        if outcome
            .result
            .is_err_and(|it| it.kind() == ErrorKind::Codec)
        {
            answered += 1;
            ctx.cancel();
        }
    });
    assert!((1..CLAIMED).contains(&answered), "{answered}");
}

fn a_fork_cannot_spoil_the_output_of_the_next() {
    let pool = Way::Fork.confined().build().unwrap();
    call(&pool, (), |_, ()| {
        Ok(sys!(SYS_fcntl, 1, libc::F_SETFL, libc::O_NONBLOCK)?)
    })
    .unwrap();
    let flags = call(&pool, (), |_, ()| {
        Ok(nix::fcntl::fcntl(io::stdout(), nix::fcntl::F_GETFL)?)
    });
    assert_eq!(flags.unwrap() & libc::O_NONBLOCK, 0);
}

#[cfg(feature = "tracing")]
fn a_chain_of_spans_is_neither_deep_nor_kept() {
    use tracing::Span;
    tracing_subscriber::fmt().with_writer(io::sink).init();
    let pool = confined(Way::Worker).build().unwrap();
    let before = multi_os::own_memory().unwrap().resident;
    for size in [(20_000, 1), (600, 500_000)] {
        let task: fn(&Context, _, &mut multi_proc::ReplySender<()>) -> _ =
            |_, (count, len), out| {
                let (text, mut span) = ("x".repeat(len), Span::none());
                for _ in 0..count {
                    let inner = tracing::info_span!(parent: &span, "inner", text = %text);
                    std::mem::forget(std::mem::replace(&mut span, inner));
                }
                out.send(&())?;
                hang()
            };
        let mut replies = pool
            .submit_streaming(&Context::new(), size, task)
            .into_iter();
        replies.next().unwrap().unwrap();
        let grown = multi_os::own_memory()
            .unwrap()
            .resident
            .saturating_sub(before) as usize;
        // A sanitizer keeps freed memory.
        assert!(
            grown < 200 * MB || std::env::var_os("ASAN_OPTIONS").is_some(),
            "{grown}"
        );
    }
}
