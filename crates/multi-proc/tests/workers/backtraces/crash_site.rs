//! What `main` prints when it returns a task's error with `?`.

use super::{ample, gives_up};
use crate::support::{hang, read_null};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Case, cases, program, program_args};
use std::error::Error;
use std::time::Duration;

fn the_source_of_a_crash_or_a_kill_is_the_tasks_own_code(way: Way) {
    let way = way.task_timeout(ample()).grace(Duration::ZERO);
    let functions = ["gives_up", "read_null", "hang"];
    let results = way.run([0, 1, 2], |_, n| {
        match n {
            0 => gives_up(),
            1 => _ = read_null(),
            _ => hang(),
        }
        Ok(())
    });
    for (result, function) in results.into_iter().zip(functions) {
        let site = result.unwrap_err().source().unwrap().to_string();
        let first = site.split(" (").next().unwrap();
        assert!(
            first.starts_with("in ") && first.ends_with(function),
            "{site}"
        );
        assert!(!site.contains('\n') && !site.contains("multi_"), "{site}");
    }
}

pub fn main_returns_the_error() -> anyhow::Result<()> {
    let (way, crashes) = (&program_args()[0], program_args()[1] == "crash");
    let task = |_: &Context, crashes: bool| {
        crashes.then(gives_up);
        Err::<(), _>(anyhow::anyhow!("disk full").context("saving"))
    };
    match &**way {
        "pool" => multi_proc::isolate(crashes, task)?,
        _ => _ = Processes::new().scope(|g| g.spawn(|ctx| task(ctx, crashes)))?,
    }
    Ok(())
}

fn main_prints_a_message_twice_at_most_and_the_crash_site() {
    for way in ["pool", "group"] {
        let printed = |end| {
            let mut main = program("main_returns_the_error");
            let output = main.args([way, end]).env("RUST_BACKTRACE", "0").output();
            String::from_utf8(output.unwrap().stderr).unwrap()
        };
        let (failed, crashed) = (printed("fail"), printed("crash"));
        let times = ["saving", "disk full"].map(|it| failed.matches(it).count());
        assert_eq!(times, [2, 2], "{failed}");
        assert_eq!(crashed.matches("killed by SIGABRT").count(), 1, "{crashed}");
        assert_eq!(crashed.matches("gives_up").count(), 1, "{crashed}");
    }
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![the_source_of_a_crash_or_a_kill_is_the_tasks_own_code];
    cases.extend(cases![
        main_prints_a_message_twice_at_most_and_the_crash_site
    ]);
    cases
}
