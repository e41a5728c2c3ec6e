//! What a confined worker does not get of its program's, and how it ends with that.

use crate::attempts::sys;
use crate::support::{hang, has_ended};
use crate::ways::{LANDLOCK, LANDLOCK_6, Way, checked, each_way, needing};
use multi_proc::{Context, Descriptor, ReplySender, Sandbox};
use multi_testkit::{Case, Suite, cases, eventually, program, program_args};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{env, mem};

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        it_has_only_the_variables_given_to_env,
        it_has_no_arguments,
        it_has_no_inherited_descriptor_and_no_input,
        it_dies_with_its_program_whatever_it_does,
    ];
    all.extend(needing(LANDLOCK, each_way![it_has_no_terminal]));
    all.extend(needing(
        LANDLOCK_6,
        each_way![its_state_is_dropped_at_the_programs_exit],
    ));
    all.extend(cases![what_on_start_has_opened_stays]);
    all
}

pub fn programs(suite: Suite) -> Suite {
    suite
        .program("inherit", inherit)
        .program("on_terminal", on_terminal)
        .program("be_killed", be_killed)
        .program("exit_with_pool", exit_with_pool)
}

fn command(name: &str, way: Way) -> Command {
    let mut command = program(name);
    command.arg(format!("{way:?}"));
    command
}

fn way_of_program() -> Way {
    if program_args()[0] == "Fork" {
        Way::Fork
    } else {
        Way::Worker
    }
}

fn it_has_only_the_variables_given_to_env(way: Way) {
    // SAFETY: the case has no other thread yet.
    unsafe {
        env::set_var("TOKEN", "a secret");
        env::set_var(
            "LD_LIBRARY_PATH",
            env::var_os("LD_LIBRARY_PATH").unwrap_or("/nowhere".into()),
        );
    }
    let names: fn(&Context, ()) -> _ = |_, ()| {
        let names = env::vars().map(|it| it.0);
        Ok(Vec::from_iter(
            names.filter(|it| !it.ends_with("SAN_OPTIONS")),
        ))
    };
    assert_eq!(
        way.confined().env("GIVEN", "1").isolate((), names).unwrap(),
        ["GIVEN"]
    );
    assert!(
        way.plain()
            .isolate((), names)
            .unwrap()
            .contains(&"TOKEN".to_owned())
    );
}

fn it_has_no_arguments(way: Way) {
    let count: fn(&Context, ()) -> _ =
        |_, ()| Ok(multi_os::arguments().into_iter().skip(1).count());
    assert_eq!(way.confined().isolate((), count).unwrap(), 0);
    assert_eq!(way.plain().isolate((), count).unwrap(), 2);
}

const INHERITED: i32 = 200;

fn inherit() {
    let look: fn(&Context, ()) -> _ = |_, ()| {
        let is_open = sys!(SYS_fcntl, INHERITED, libc::F_GETFD).is_ok();
        Ok((is_open, io::read_to_string(io::stdin())?))
    };
    let way = way_of_program();
    assert_eq!(
        way.confined().isolate((), look).unwrap(),
        (false, String::new())
    );
    assert!(way.plain().isolate((), look).unwrap().0);
    assert_eq!(io::read_to_string(io::stdin()).unwrap(), "typed");
}

fn it_has_no_inherited_descriptor_and_no_input(way: Way) {
    let (reader, mut writer) = io::pipe().unwrap();
    sys!(SYS_dup3, reader.as_raw_fd(), INHERITED, 0).unwrap();
    writer.write_all(b"typed").unwrap();
    drop(writer);
    assert!(
        command("inherit", way)
            .stdin(reader)
            .status()
            .unwrap()
            .success()
    );
}

fn what_on_start_has_opened_stays() {
    static FILE: std::sync::OnceLock<File> = std::sync::OnceLock::new();
    let builder = Way::Worker.confined().on_start(|| {
        let file = File::open("/proc/self/comm")?;
        FILE.get_or_init(|| file);
        Ok(())
    });
    let name = builder.isolate((), |_, ()| Ok(io::read_to_string(FILE.get().unwrap())?));
    assert!(name.unwrap().starts_with("sandbox"));
}

fn on_terminal() {
    let reaches: fn(&Context, ()) -> _ = |_, ()| {
        let opens = File::open("/dev/tty").is_ok();
        Ok([
            opens,
            io::stdout().is_terminal(),
            io::stderr().is_terminal(),
        ])
    };
    let way = way_of_program();
    let confined = way.plain().sandbox(Sandbox::new().read("/dev"));
    assert_eq!(confined.isolate((), reaches).unwrap(), [false; 3]);
    assert_eq!(way.plain().isolate((), reaches).unwrap(), [true; 3]);
}

fn it_has_no_terminal(way: Way) {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let end = || terminal.slave.try_clone().unwrap();
    let mut command = command("on_terminal", way);
    command.stdin(end()).stdout(end()).stderr(end());
    // SAFETY: both calls are async-signal-safe, and take no pointer.
    unsafe {
        command.pre_exec(|| {
            checked(libc::setsid())
                .and(checked(libc::ioctl(0, libc::TIOCSCTTY, 0)))
                .map(drop)
        });
    }
    assert!(command.status().unwrap().success());
}

fn be_killed() {
    let pool = way_of_program().confined().build().unwrap();
    let replies =
        pool.submit_streaming(&Context::new(), (), |_, (), out: &mut ReplySender<u32>| {
            nix::sys::signal::SigSet::all().thread_block()?;
            let _ = sys!(SYS_prctl, libc::PR_SET_PDEATHSIG, 0_usize);
            // A thread that watched the parent would lose what it watches.
            sys!(SYS_close_range, 7, u32::MAX, 0)?;
            out.send(&std::process::id())?;
            hang()
        });
    replies
        .into_iter()
        .for_each(|pid| println!("{}", pid.unwrap()));
}

fn it_dies_with_its_program_whatever_it_does(way: Way) {
    let mut program = command("be_killed", way)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(program.stdout.take().unwrap())
        .lines()
        .next();
    let pid = line.unwrap().unwrap().parse().unwrap();
    assert!(!has_ended(pid));
    program.kill().unwrap();
    program.wait().unwrap();
    eventually("the task's process has ended", || has_ended(pid));
}

fn exit_with_pool() {
    let output: Descriptor = io::stdout().as_fd().try_clone_to_owned().unwrap().into();
    let make = |output: Descriptor| {
        let mut buffered = BufWriter::new(File::from(OwnedFd::from(output)));
        buffered.write_all(b"flushed")?;
        Ok(buffered)
    };
    let pool = way_of_program()
        .confined()
        .build_with(output, make)
        .unwrap();
    pool.call(&Context::new(), (), |_, _, ()| Ok(())).unwrap();
    mem::forget(pool);
}

fn its_state_is_dropped_at_the_programs_exit(way: Way) {
    let output = command("exit_with_pool", way)
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"flushed");
}
