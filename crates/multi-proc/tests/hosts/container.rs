//! A program that is the first process of a pid namespace, as in a container.

use crate::family::{HAS_LIMITS, Hiding};
use crate::host::{Host, directory_and_way, open_directory, state, stay, stdout_of};
use crate::support::{BRIEF, has_ended, signal};
use crate::way::{Kind, Way};
use multi_os::descendants::{Mark, Sweep};
use multi_proc::prelude::*;
use multi_run::RunCommand;
use multi_testkit::{Case, Need, Suite, eventually, program};
use nix::sys::signal::Signal;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{fs, thread};

const PID_NAMESPACES: Need = ("`unshare` and pid namespaces", || {
    let output = unshare().args(["--mount-proc", "true"]).output();
    output.is_ok_and(|it| it.status.success())
});

fn unshare() -> Command {
    let mut command = Command::new("unshare");
    command.args([
        "--user",
        "--map-root-user",
        "--pid",
        "--fork",
        "--kill-child",
    ]);
    command
}

/// All but this one.
fn other_processes() -> Vec<u32> {
    let names = fs::read_dir("/proc")
        .unwrap()
        .map(|it| it.unwrap().file_name());
    let pids = names.filter_map(|name| name.to_str()?.parse().ok());
    Vec::from_iter(pids.filter(|&pid| pid != 1))
}

fn pipeline() -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", "sleep 20 | cat"]);
    command
}

/// Cancels `ctx` once the pipeline runs.
fn stop_a_pipeline(ctx: &Context, (): ()) -> anyhow::Result<()> {
    let runs = |name: &str| {
        let is_it =
            |pid| fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.trim() == name);
        other_processes()
            .into_iter()
            .any(|pid| is_it(pid) && !has_ended(pid))
    };
    let ctx = ctx.child();
    thread::scope(|scope| {
        scope.spawn(|| {
            eventually("the pipeline runs", || runs("sleep") && runs("cat"));
            ctx.cancel();
        });
        pipeline().status_until(&ctx).unwrap_err();
    });
    Ok(())
}

fn a_command_that_is_stopped_leaves_no_zombie() {
    for _ in 0..5 {
        stop_a_pipeline(&Context::new(), ()).unwrap();
        assert_eq!(other_processes(), [0; 0]);
    }
}

fn a_task_that_is_killed_leaves_no_zombie() {
    for kind in Kind::ALL {
        let way = Way::new(kind)
            .task_timeout(10 * BRIEF)
            .grace(Duration::ZERO);
        let [result] = way.run([()], |_, ()| Ok(pipeline().status()?.code()));
        result.unwrap_err();
        assert_eq!(other_processes(), [0; 0]);
    }
}

/// The worker ends them, but it is the program that adopts them.
fn a_command_that_a_task_stops_leaves_no_zombie() {
    for kind in Kind::ALL {
        let [result] = Way::new(kind).run([()], stop_a_pipeline);
        result.unwrap();
        assert_eq!(other_processes(), [0; 0]);
    }
    let pool = Pool::new(1).unwrap();
    pool.call(&Context::new(), (), stop_a_pipeline).unwrap();
    eventually("only the worker is left", || other_processes().len() == 1);
}

fn the_relay_of_a_process_that_was_left_running_leaves_no_zombie() {
    let leave = |_: &Context, ()| Ok(Command::new("sleep").arg("600").spawn()?.id());
    let pid = multi_proc::isolate((), leave).unwrap();
    // One for each of the program's two streams.
    assert_eq!(other_processes().len(), 3);
    crate::support::signal(pid, libc::SIGKILL);
    eventually("the relays are gone", || {
        other_processes().iter().all(|&it| it == pid)
    });
}

fn the_programs_own_zombie_is_left_to_it() {
    let mut own = Command::new("true").spawn().unwrap();
    eventually("it exits", || state(own.id()) == Some('Z'));
    let [result] = Way::new(Kind::PoolCall).run([()], |_, ()| -> anyhow::Result<()> {
        pipeline().spawn()?;
        process::abort()
    });
    result.unwrap_err();
    assert!(own.wait().unwrap().success());
}

/// The pid goes to a bystander between the search and the signal.
fn a_reused_pid_is_not_signalled() {
    let sleep = || {
        let mut command = Command::new("sleep");
        command.arg("20");
        command
    };
    let (by_limit, by_variable) = (Mark::for_child(), Mark::for_child());
    let mut members = [
        sleep().spawn(),
        sleep().env(Mark::VARIABLE, by_variable.variable()).spawn(),
        sleep().env(Mark::VARIABLE, by_variable.variable()).spawn(),
    ]
    .map(Result::unwrap);
    by_limit.set_limit(members[0].id().cast_signed());
    // So that each shows its environment, and the next holder of its pid has another start time.
    let sleeps = |it: &process::Child| state(it.id()) == Some('S');
    eventually("they sleep", || members.iter().all(sleeps));
    thread::sleep(BRIEF);
    let mut sweep = Sweep::default();
    sweep.add_limit(by_limit);
    sweep.add_variable(by_variable);
    sweep.search(Instant::now());

    let [first, second, last] = &mut members;
    let bystanders = [first, second].map(|member| {
        member.kill().and_then(|()| member.wait()).unwrap();
        fs::write(
            "/proc/sys/kernel/ns_last_pid",
            (member.id() - 1).to_string(),
        )
        .unwrap();
        let bystander = sleep().spawn().unwrap();
        assert_eq!(bystander.id(), member.id());
        bystander
    });
    sweep.signal(&[Signal::SIGKILL]);
    sweep.finish();
    assert!(has_ended(last.id()));
    for mut bystander in bystanders {
        assert_eq!(bystander.try_wait().unwrap(), None);
    }
}

fn host_a_task_and_reap_every_child() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
    let (dir, way) = directory_and_way();
    let [result] = way.kill_descendants().run([dir], stay);
    result.unwrap_err();
}

/// Blocks until `pid` is free, and starts a process with it.
fn start_group_leader_as(pid: u32) -> process::Child {
    loop {
        fs::write("/proc/sys/kernel/ns_last_pid", (pid - 1).to_string()).unwrap();
        let mut sleep = Command::new("sleep");
        let mut child = sleep.arg("20").process_group(0).spawn().unwrap();
        if child.id() == pid {
            return child;
        }
        child.kill().and_then(|()| child.wait()).unwrap();
        thread::sleep(BRIEF);
    }
}

/// While the program is stopped, its worker dies, and the leader of a process group gets that pid.
fn kill_descendants_spares_the_next_holder_of_a_reaped_workers_pid() {
    for kind in Kind::ALL {
        let host = Host::start("host_a_task_and_reap_every_child", kind);
        let worker = host.meet("task");
        signal(host.pid(), libc::SIGSTOP);
        eventually("the program stops", || state(host.pid()) == Some('T'));
        signal(worker, libc::SIGKILL);
        let mut bystander = start_group_leader_as(worker);
        signal(host.pid(), libc::SIGCONT);
        assert!(host.finish().0.success());

        assert_eq!(bystander.try_wait().unwrap(), None, "{kind:?}");
        bystander.kill().and_then(|()| bystander.wait()).unwrap();
    }
}

/// There `/proc` calls each process by another number.
fn descendants_end_without_a_proc_of_its_own() {
    let dir = open_directory();
    let bystander = Hiding::Not.start(&dir.path().join("own"));
    let pid = multi_testkit::Counter::new();
    let results = Processes::new().map([()], |_, ()| -> anyhow::Result<()> {
        pid.set(Hiding::Daemon.start(dir.path()) as usize);
        process::abort()
    });
    let exists = |pid: u32| {
        nix::unistd::getpgid(Some(nix::unistd::Pid::from_raw(pid.cast_signed()))).is_ok()
    };
    assert!(results[0].is_err() && exists(bystander));
    assert_eq!(exists(pid.get() as u32), !HAS_LIMITS);
}

pub fn add(suite: Suite) -> Suite {
    let programs: [(_, fn(), _); 8] = [
        (
            "a_command_that_is_stopped_leaves_no_zombie",
            a_command_that_is_stopped_leaves_no_zombie,
            true,
        ),
        (
            "a_task_that_is_killed_leaves_no_zombie",
            a_task_that_is_killed_leaves_no_zombie,
            true,
        ),
        (
            "a_command_that_a_task_stops_leaves_no_zombie",
            a_command_that_a_task_stops_leaves_no_zombie,
            HAS_LIMITS,
        ),
        (
            "the_programs_own_zombie_is_left_to_it",
            the_programs_own_zombie_is_left_to_it,
            true,
        ),
        (
            "a_reused_pid_is_not_signalled",
            a_reused_pid_is_not_signalled,
            true,
        ),
        (
            "kill_descendants_spares_the_next_holder_of_a_reaped_workers_pid",
            kill_descendants_spares_the_next_holder_of_a_reaped_workers_pid,
            true,
        ),
        (
            "the_relay_of_a_process_that_was_left_running_leaves_no_zombie",
            the_relay_of_a_process_that_was_left_running_leaves_no_zombie,
            true,
        ),
        (
            "descendants_end_without_a_proc_of_its_own",
            descendants_end_without_a_proc_of_its_own,
            true,
        ),
    ];
    let suite = suite.program(
        "host_a_task_and_reap_every_child",
        host_a_task_and_reap_every_child,
    );
    let applies = programs.into_iter().filter(|it| it.2);
    applies.fold(suite, |suite, (name, main, _)| {
        let case = Case::new(name, move || {
            let (inner, mut command) = (program(name), unshare());
            command.args((!name.contains("without_a_proc")).then_some("--mount-proc"));
            stdout_of(command.arg(inner.get_program()).args(inner.get_args()));
        });
        suite
            .module("container", [case.needs(PID_NAMESPACES)])
            .program(name, main)
    })
}
