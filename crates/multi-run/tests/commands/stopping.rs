//! Commands that resist. Each would outlast the watchdog if it were not stopped.

use crate::support::*;
use multi_run::RunCommand;
use multi_testkit::{Case, cases, eventually, program};
use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::{Pid, getpgid, getppid, setpgid};
use std::time::{Duration, Instant};
use std::{fs, process, thread};

pub fn all() -> Vec<Case> {
    cases![
        one_that_ignores_sigterm_is_killed_after_half_a_second,
        one_that_cleans_up_may_print_and_has_still_been_cut_short,
        a_grandchild_gets_time_to_clean_up_after_its_shell_has_died,
        a_grandchild_that_holds_the_pipes_is_killed,
        a_grandchild_outside_the_group_is_not_waited_for,
        one_that_has_left_its_group_is_stopped,
        one_that_fills_both_pipes_for_ever_is_stopped,
        one_that_has_closed_its_pipes_is_stopped,
        a_stopped_one_is_continued_to_clean_up,
    ]
}

fn one_that_ignores_sigterm_is_killed_after_half_a_second() {
    let (_dir, start) = (enter_temp_dir(), Instant::now());
    cancel_script("trap '' TERM; sleep 60 & note ready $!; wait");
    assert!(start.elapsed() >= Duration::from_millis(500));
    assert_no_children();
    assert_ends("ready");
}

const SPIN: &str = "while :; do sleep 0.01; done";

fn one_that_cleans_up_may_print_and_has_still_been_cut_short() {
    let _dir = enter_temp_dir();
    let trap = "trap 'printf %200000s; note clean $$; exit 0' TERM";
    cancel_script(&format!("{trap}; note ready $$; {SPIN}"));
    assert!(is_noted("clean"));
    assert_no_children();
}

fn a_grandchild_gets_time_to_clean_up_after_its_shell_has_died() {
    let _dir = enter_temp_dir();
    let trap = "trap 'sleep 0.05; note clean $$; exit' TERM";
    let mut command = sh(&format!("({trap}; note ready $$; {SPIN}) & wait"));
    cancel_call(|ctx| command.status_until(ctx), || _ = noted("ready"));
    assert!(is_noted("clean"));
}

fn a_grandchild_that_holds_the_pipes_is_killed() {
    let _dir = enter_temp_dir();
    let mut command = sh("trap '' TERM; sleep 60 & note grandchild $!; note child $$");
    cancel_call(|ctx| command.output_until(ctx), || assert_ends("child"));
    assert_no_children();
    assert_ends("grandchild");
}

/// Moves to its parent's process group if it leads one, and otherwise to a new one.
pub fn escape() -> anyhow::Result<()> {
    let group = match getpgid(None)? == Pid::this() {
        true => getpgid(Some(getppid()))?,
        false => Pid::this(),
    };
    setpgid(Pid::this(), group)?;
    fs::write("ready", format!("{}\n", process::id()))?;
    thread::sleep(Duration::from_secs(60));
    Ok(())
}

fn a_grandchild_outside_the_group_is_not_waited_for() {
    let (_dir, escape) = (enter_temp_dir(), program("escape"));
    let mut command = sh(r#""$0" "$@" & wait"#);
    command.arg(escape.get_program()).args(escape.get_args());
    cancel_call(|ctx| command.output_until(ctx), || _ = noted("ready"));
    assert_no_children();
    assert!(!has_ended(noted("ready")));
    kill(noted("ready"), SIGKILL).unwrap();
}

fn one_that_has_left_its_group_is_stopped() {
    let _dir = enter_temp_dir();
    cancel_call(
        |ctx| program("escape").output_until(ctx),
        || _ = noted("ready"),
    );
    assert_no_children();
}

fn one_that_fills_both_pipes_for_ever_is_stopped() {
    let _dir = enter_temp_dir();
    cancel_script("trap '' TERM; yes >&2 & printf %200000s; note ready $!; exec yes");
    assert_no_children();
    assert_ends("ready");
}

fn one_that_has_closed_its_pipes_is_stopped() {
    let _dir = enter_temp_dir();
    cancel_script("exec >&- 2>&-; note ready $$; exec sleep 60");
    assert_no_children();
}

fn a_stopped_one_is_continued_to_clean_up() {
    let _dir = enter_temp_dir();
    let mut command = sh("trap 'note clean $$; exit' TERM; note child $$; kill -STOP $$");
    let is_stopped = || eventually("it stops", || state(noted("child")) == Some('T'));
    cancel_call(|ctx| command.output_until(ctx), is_stopped);
    assert!(is_noted("clean"));
}
