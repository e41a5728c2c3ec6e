//! Commands that resist. Each would outlast the watchdog if it were not stopped.

use crate::support::*;
use multi_run::{Context, RunCommand};
use multi_testkit::{Case, cases, eventually, program, program_args};
use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::{getpgid, setsid};
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};
use std::{fs, process, thread};

pub fn all() -> Vec<Case> {
    cases![
        one_that_ignores_sigterm_is_killed_after_half_a_second,
        one_that_cleans_up_may_print_and_has_still_been_cut_short,
        a_grandchild_gets_time_to_clean_up_after_its_shell_has_died,
        a_grandchild_that_holds_the_pipes_is_killed,
        descendants_end_however_they_hide,
        one_that_leads_a_group_of_its_own_is_stopped,
        bystanders_are_spared,
        a_shell_does_not_go_on_to_its_next_command,
        many_that_stop_together_all_end,
        one_that_exits_in_good_order_on_the_programs_signal_has_been_cut_short,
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

/// Starts a session, and notes its pid under the name that it is given.
pub fn escape() -> anyhow::Result<()> {
    setsid()?;
    fs::write(&program_args()[0], format!("{}\n", process::id()))?;
    thread::sleep(Duration::from_secs(60));
    Ok(())
}

/// In `script`, `"$0" "$@" NAME` runs [`escape`].
fn sh_with_escape(script: &str) -> process::Command {
    let (escape, mut command) = (program("escape"), sh(script));
    command.arg(escape.get_program()).args(escape.get_args());
    command
}

fn descendants_end_however_they_hide() {
    let _dir = enter_temp_dir();
    let mut script =
        String::from(r#""$0" "$@" session & ("$0" "$@" orphan &); env -i "$0" "$@" cleared & "#);
    let mut names = vec!["session", "orphan", "cleared"];
    if cfg!(all(target_os = "linux", not(multi_portable))) {
        // It cannot print this much before the library is reading, and so has marked it.
        script += r#"printf %200000s; (env -i "$0" "$@" daemon &); "#;
        names.push("daemon");
    }
    let mut command = sh_with_escape(&(script + "note ready $$; wait"));
    let all_run = || {
        names
            .iter()
            .chain(&["ready"])
            .for_each(|name| _ = noted(name))
    };
    cancel_call(|ctx| command.output_until(ctx), all_run);
    assert_no_children();
    names.retain(|name| !has_ended(noted(name)));
    assert_eq!(names, [""; 0]);
}

fn one_that_leads_a_group_of_its_own_is_stopped() {
    let _dir = enter_temp_dir();
    let mut command = sh("sleep 60 & note grandchild $!; note child $$; wait");
    let leads = || assert_eq!(getpgid(Some(noted("child"))), Ok(noted("child")));
    cancel_call(|ctx| command.process_group(0).output_until(ctx), leads);
    assert!(has_ended(noted("grandchild")));
}

fn bystanders_are_spared() {
    let _dir = enter_temp_dir();
    let mut own = sh("exec sleep 60").spawn().unwrap();
    // The same `Command` first leaves one behind on purpose, and is then stopped.
    let mut command =
        sh_with_escape(r#"[ -e earlier ] && exec "$0" "$@" ready; "$0" "$@" earlier &"#);
    command.status_until(&Context::new()).unwrap();
    let sibling = |ctx: &Context| sh("sleep 60 & note sibling $!; wait").status_until(ctx);
    cancel_call(sibling, || {
        let bystanders = ["earlier", "sibling"].map(noted);
        cancel_call(|ctx| command.status_until(ctx), || _ = noted("ready"));
        assert!(!bystanders.into_iter().any(has_ended));
    });
    assert_eq!(own.try_wait().unwrap(), None);
    kill(noted("earlier"), SIGKILL).unwrap();
    own.kill().and_then(|()| own.wait()).unwrap();
}

fn a_shell_does_not_go_on_to_its_next_command() {
    let _dir = enter_temp_dir();
    cancel_script("sh -c 'echo $$ > ready; exec sleep 60'; note next $$");
    assert!(!is_noted("next"));
}

fn many_that_stop_together_all_end() {
    let (_dir, ctx) = (enter_temp_dir(), Context::new());
    let names = Vec::from_iter((0..40).map(|n| format!("grandchild{n}")));
    thread::scope(|scope| {
        for name in &names {
            let (mut command, ctx) = (sh(&format!("sleep 60 & note {name} $!; wait")), &ctx);
            scope.spawn(move || assert_cancelled(&command.status_until(ctx).unwrap_err()));
        }
        names.iter().for_each(|name| _ = noted(name));
        ctx.cancel();
    });
    assert!(names.iter().all(|name| has_ended(noted(name))));
    assert_no_children();
}

/// The context ends only once the command has, as when the signal's way to it is slow.
fn one_that_exits_in_good_order_on_the_programs_signal_has_been_cut_short() {
    let (_dir, _handled) = (enter_temp_dir(), multi_run::shutdown_signal().unwrap());
    let (ctx, began) = (Context::new(), Instant::now());
    let (result, lag) = thread::scope(|scope| {
        let canceller = scope.spawn(|| {
            assert_ends("ready");
            thread::sleep(Duration::from_millis(10));
            ctx.cancel();
            began.elapsed()
        });
        nix::sys::signal::raise(nix::sys::signal::SIGINT).unwrap();
        (
            sh("note ready $$").status_until(&ctx),
            canceller.join().unwrap(),
        )
    });
    // A busy machine can take longer than the library waits.
    if lag < Duration::from_millis(250) {
        assert_cancelled(&result.unwrap_err());
    }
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
