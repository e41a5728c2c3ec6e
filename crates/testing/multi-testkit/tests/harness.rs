//! The harness, tested by running it on a suite whose cases go wrong in every way.

use std::process::{self, Command, ExitCode};
use std::time::Duration;
use std::{env, thread};

use multi_testkit::{Barrier, Case, Counter, Flag, Suite, cases, program, program_args};

const SPECIMENS: &str = "RUN_THE_SPECIMENS";

fn specimens() -> Suite {
    let hangs = || {
        // The helper shares this output, so whoever reads it to the end waits for both.
        program("hang").status().unwrap();
    };
    Suite::new()
        .case(Case::new("passes", || println!("chatter")))
        .case(Case::new("panics", || assert_eq!(1 + 1, 3, "bad sum")))
        .case(Case::new("errs", || Err::<(), _>("bad luck")))
        .case(Case::new("exits", || -> () { process::exit(0) }))
        .case(Case::new("hangs", hangs).timeout(Duration::from_millis(100)))
        .program("hang", || thread::sleep(Duration::from_secs(60)))
}

fn specimen_command(args: &[&str]) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(args).env(SPECIMENS, "1");
    command
}

fn run_specimens(args: &[&str]) -> (bool, String) {
    let output = specimen_command(args).output().unwrap();
    (
        output.status.success(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

fn each_way_to_fail_is_reported_with_its_output() {
    let (passed, text) = run_specimens(&[]);
    assert!(!passed);
    for part in [
        "1 passed; 4 failed",
        "bad sum",
        "bad luck",
        "before its end",
        "hung",
    ] {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
    assert!(!text.contains("chatter"), "{text}");
}

fn filters_choose_cases_and_nocapture_shows_their_output() {
    let (passed, text) = run_specimens(&["--exact", "passes", "--nocapture"]);
    assert!(passed && text.contains("chatter"), "{text}");
    let (_, text) = run_specimens(&["--list", "--format", "terse", "--skip", "e"]);
    assert_eq!(text, "panics: test\nhangs: test\n");
}

fn the_watchdog_ends_what_a_hung_case_started_and_its_time_can_be_scaled() {
    let mut command = specimen_command(&["hangs", "--nocapture"]);
    let output = command.env("MULTI_TEST_TIME_FACTOR", "2").output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("killed after 200ms"), "{text}");
}

fn a_program_gets_arguments_and_gives_output_and_status() {
    let output = program("echo").args(["a", "b"]).output().unwrap();
    assert_eq!(output.stdout, b"a b\n");
    assert_eq!(output.status.code(), Some(3));
}

fn a_case_has_the_only_thread_of_its_process() {
    assert_eq!(thread::current().name(), Some("main"));
    #[cfg(target_os = "linux")]
    assert_eq!(std::fs::read_dir("/proc/self/task").unwrap().count(), 1);
}

fn the_aids_are_shared_with_a_forked_child() {
    let (counter, flag, barrier) = (Counter::new(), Flag::new(), Barrier::new(2));
    // SAFETY: a case has no other threads.
    let side = unsafe { nix::unistd::fork() }.unwrap();
    for round in 1..=3 {
        counter.increment();
        barrier.wait();
        assert_eq!(counter.get(), 2 * round);
        barrier.wait();
    }
    if side.is_child() {
        flag.set();
        process::exit(0);
    }
    flag.wait();
}

fn main() -> ExitCode {
    if env::var_os(SPECIMENS).is_some() {
        return specimens().run();
    }
    Suite::new()
        .cases(cases![
            each_way_to_fail_is_reported_with_its_output,
            filters_choose_cases_and_nocapture_shows_their_output,
            the_watchdog_ends_what_a_hung_case_started_and_its_time_can_be_scaled,
            a_program_gets_arguments_and_gives_output_and_status,
            a_case_has_the_only_thread_of_its_process,
            #[cfg(unix)]
            the_aids_are_shared_with_a_forked_child,
        ])
        .program("echo", || {
            println!("{}", program_args().join(" "));
            ExitCode::from(3)
        })
        .run()
}
