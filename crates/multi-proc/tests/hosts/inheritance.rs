//! What a worker takes over from its host: settings, a name, descriptors and memory.

use crate::host::{crash_a_worker, stdout_of, worker_pid};
use multi_proc::prelude::*;
use multi_proc::{Chan, isolate};
use multi_testkit::{Counter, Suite, cases, eventually, program};
use nix::fcntl::{FcntlArg, FdFlag, Flock, FlockArg, fcntl};
use nix::sys::signal::{SIGUSR1, SigSet};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::{env, thread};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Settings {
    cores: usize,
    nice: i32,
    blocks_sigusr1: bool,
}

fn settings(_: &Context, (): ()) -> anyhow::Result<Settings> {
    Ok(Settings {
        cores: thread::available_parallelism()?.get(),
        // SAFETY: the call takes no pointer.
        nice: unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) },
        blocks_sigusr1: SigSet::thread_get_mask()?.contains(SIGUSR1),
    })
}

/// Pins and renices the calling thread, where a thread has such settings of its own.
fn restrict_this_thread() {
    SigSet::from(SIGUSR1).thread_block().unwrap();
    #[cfg(target_os = "linux")]
    {
        let mut one = nix::sched::CpuSet::new();
        one.set(nix::sched::sched_getcpu().unwrap()).unwrap();
        nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &one).unwrap();
        // SAFETY: the call takes no pointer.
        assert_eq!(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) }, 0);
    }
}

fn a_replacement_is_as_at_build_but_for_its_environment() {
    const VARIABLE: &str = "MULTI_TEST_SET_LATER";
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let at_build = settings(&ctx, ()).unwrap();
    assert_eq!(pool.call(&ctx, (), settings).unwrap(), at_build);

    restrict_this_thread();
    // SAFETY: the library's threads do not read the environment while they have nothing to do.
    unsafe { env::set_var(VARIABLE, "yes") };
    crash_a_worker(&pool);
    assert_eq!(pool.call(&ctx, (), settings).unwrap(), at_build);
    let value = pool.call(&ctx, (), |_, ()| Ok(env::var(VARIABLE)?));
    assert_eq!(value.unwrap(), "yes");
}

fn a_replacement_starts_though_the_directory_of_build_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    env::set_current_dir(&dir).unwrap();
    let pool = Pool::new(1).unwrap();
    env::set_current_dir("/").unwrap();
    drop(dir);
    crash_a_worker(&pool);
    worker_pid(&pool);
}

fn program_name() -> String {
    let path = env::current_exe().unwrap();
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

fn ps_shows_a_worker_under_the_programs_name() {
    let pool = Pool::new(1).unwrap();
    let look = |pid: u32| match cfg!(target_os = "linux") {
        // `ps` reads these, and a small container lacks it.
        true => ["comm", "cmdline"].map(|it| std::fs::read(format!("/proc/{pid}/{it}")).unwrap()),
        false => ["comm=", "command="].map(|column| {
            let mut ps = Command::new("ps");
            let output = ps.args(["-o", column, "-p", &pid.to_string()]).output();
            output.unwrap().stdout
        }),
    };
    let [worker, host] = [worker_pid(&pool), std::process::id()]
        .map(|pid| look(pid).map(|text| String::from_utf8(text).unwrap()));
    assert_eq!(worker, host);
}

/// `warnx` names the program just as a failed `assert` does, in each C library.
fn complain_in_c() {
    unsafe extern "C" {
        fn warnx(format: *const libc::c_char, ...);
    }
    let complain = |_: &Context, ()| {
        // SAFETY: the format ends in a NUL, and takes no argument.
        unsafe { warnx(c"it failed".as_ptr()) };
        Ok(())
    };
    isolate((), complain).unwrap();
}

fn the_c_library_calls_a_worker_by_the_programs_name() {
    let said = program("complain_in_c").output().unwrap().stderr;
    let expected = format!("{}: it failed\n", program_name());
    assert_eq!(String::from_utf8_lossy(&said), expected);
}

fn workers_keep_nothing_that_c_code_has_opened() {
    let (file, (mut reader, writer)) =
        (tempfile::NamedTempFile::new().unwrap(), io::pipe().unwrap());
    let open = || File::open(&file).unwrap();
    let locked = Flock::lock(open(), FlockArg::LockExclusive).unwrap();
    for fd in [locked.as_fd(), writer.as_fd()] {
        fcntl(fd, FcntlArg::F_SETFD(FdFlag::empty())).unwrap();
    }
    let pool = Pool::new(2).unwrap();
    crash_a_worker(&pool);
    eventually("it is replaced", || pool.stats().restarts == 1);
    // Dropping it would unlock it for all.
    nix::unistd::close(locked.as_raw_fd()).unwrap();
    std::mem::forget(locked);
    drop(writer);
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
    Flock::lock(open(), FlockArg::LockExclusive).unwrap();
}

fn read_the_argument_in_a_worker() {
    let [path] = multi_testkit::program_args().try_into().unwrap();
    print!(
        "{}",
        isolate(path, |_, path| Ok(std::fs::read_to_string(path)?)).unwrap()
    );
}

fn workers_keep_what_the_program_was_started_with() {
    let reader = program("read_the_argument_in_a_worker");
    let at = |fd| format!(r#"ulimit -Sn 1024; "$0" "$@" /dev/fd/{fd} {fd}< <(echo piped)"#);
    for script in [
        r#""$0" "$@" <(echo piped)"#.into(),
        at(255),
        at(256),
        at(700),
    ] {
        let mut shell = Command::new("bash");
        shell.args(["-c", &script]).arg(reader.get_program());
        assert_eq!(stdout_of(shell.args(reader.get_args())), "piped\n");
    }
}

fn one_forked_task_reads_another_to_the_end_of_a_socket() {
    let (writer, reader) = UnixStream::pair().unwrap();
    let texts = Processes::new().scope(|g| {
        g.spawn(|_| Ok(io::read_to_string(&reader)?));
        g.spawn(|_| {
            (&writer).write_all(b"all of it")?;
            writer.shutdown(Shutdown::Write)?;
            Ok(String::new())
        });
    });
    assert_eq!(texts.unwrap()[0], "all of it");
}

fn one_forked_task_reads_another_to_the_end_of_a_chan() {
    let chan = Chan::<u32>::new().unwrap();
    let sums = Processes::new().scope(|g| {
        g.spawn(|_| Ok(chan.iter().sum::<u32>()));
        g.spawn(|_| {
            (1..=3).try_for_each(|n| chan.send(&n))?;
            chan.close();
            Ok(0)
        });
    });
    assert_eq!(sums.unwrap()[0], 6);
}

fn a_task_may_use_a_joined_threads_value_and_atomics_in_a_shared_mapping() {
    let (numbers, shared) = (thread::spawn(|| vec![1, 2]).join().unwrap(), Counter::new());
    let results = Processes::new().scope(|g| {
        let shared = &shared;
        g.spawn(move |_| {
            // The C library gives this thread what it kept of the parent's.
            shared.set(thread::spawn(move || numbers.iter().sum()).join().unwrap());
            Ok(())
        });
    });
    results.unwrap();
    assert_eq!(shared.get(), 3);
}

pub fn add(suite: Suite) -> Suite {
    let cases = cases![
        a_replacement_is_as_at_build_but_for_its_environment,
        a_replacement_starts_though_the_directory_of_build_is_gone,
        ps_shows_a_worker_under_the_programs_name,
        the_c_library_calls_a_worker_by_the_programs_name,
        workers_keep_nothing_that_c_code_has_opened,
        workers_keep_what_the_program_was_started_with,
        one_forked_task_reads_another_to_the_end_of_a_socket,
        one_forked_task_reads_another_to_the_end_of_a_chan,
        a_task_may_use_a_joined_threads_value_and_atomics_in_a_shared_mapping,
    ];
    suite
        .module("inheritance", cases)
        .program("complain_in_c", complain_in_c)
        .program(
            "read_the_argument_in_a_worker",
            read_the_argument_in_a_worker,
        )
}
