//! Threads that the program did not know it had.

use crate::host::stdout_of;
use crate::support::{assert_says, hang};
use multi_proc::prelude::*;
use multi_proc::{TaskError, isolate};
use multi_testkit::{Suite, cases};
use std::process::{Command, ExitCode};
use std::sync::mpsc;
use std::{env, thread};

const LATE_INIT: &str = "--init-inside-tokio";

fn refusal() -> TaskError {
    let mut results = Processes::new().map([()], |_, ()| Ok(()));
    results.remove(0).unwrap_err()
}

fn a_refused_fork_names_the_other_threads_and_shows_a_pool() -> anyhow::Result<()> {
    let names = ["jemalloc_bg_thd", "progress-bar"];
    for name in names {
        let (named, wait) = mpsc::channel();
        let stay = move || {
            named.send(()).unwrap();
            hang()
        };
        thread::Builder::new()
            .name(name.into())
            .spawn(stay)
            .unwrap();
        wait.recv().unwrap();
    }
    let error = refusal();
    for name in names {
        assert_says(&error, name);
    }
    // The lines that it shows must compile, and work.
    macro_rules! run_as_shown {
        ($($code:tt)*) => {
            let bare = |text: &str| text.replace([' ', '\n'], "");
            assert!(bare(&error.to_string()).contains(&bare(stringify!($($code)*))), "{error}");
            $($code)*
        };
    }
    fn work(n: u32) -> anyhow::Result<u32> {
        Ok(n + 1)
    }
    let items = [20];
    run_as_shown! {
        let pool = Pool::builder().build()?;
        let results = pool.map(&Context::new(), items, |_, item| work(item));
    }
    assert_eq!(results[0].as_ref().ok(), Some(&21));
    Ok(())
}

pub fn wants_late_init() -> bool {
    env::args().nth(1).is_some_and(|it| it == LATE_INIT)
}

#[tokio::main(worker_threads = 2)]
pub async fn init_inside_tokio_main() -> ExitCode {
    multi_proc::init();
    assert_eq!(isolate(20, |_, n: u32| Ok(n + 1)).unwrap(), 21);
    let refusal = isolate((), |_, ()| Ok(refusal().to_string()));
    print!("{}", refusal.unwrap());
    ExitCode::SUCCESS
}

fn after_init_inside_tokio_main_calls_work_and_a_fork_says_to_leave_the_line_out() {
    let said = stdout_of(Command::new(env::current_exe().unwrap()).arg(LATE_INIT));
    for words in ["init", "tokio::main"] {
        assert!(said.contains(words), "{said:?} lacks {words:?}");
    }
}

pub fn add(suite: Suite) -> Suite {
    let cases = cases![
        a_refused_fork_names_the_other_threads_and_shows_a_pool,
        after_init_inside_tokio_main_calls_work_and_a_fork_says_to_leave_the_line_out,
    ];
    suite.module("threads", cases)
}
