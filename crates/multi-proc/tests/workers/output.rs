//! `capture_output`.

use crate::support::{BRIEF, MB, hang, read_null};
use crate::way::{Kind, Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Suite, cases, program, scaled};
use std::io::{self, Write};
use std::process::{self, Command};
use std::time::Duration;

fn a_failure_has_its_own_output_and_no_other(way: Way) {
    let items: [usize; 60] = std::array::from_fn(|at| at);
    let results = way.capture_output(100).run(items, |_, n| {
        println!("out {n}");
        eprintln!("error {n}");
        match n % 10 {
            3 | 4 => print!("half"),
            5 => _ = read_null(),
            6 => process::exit(1),
            _ => return Ok(()),
        }
        anyhow::bail!("no")
    });
    for (n, result) in results.into_iter().enumerate() {
        assert_eq!(result.is_err(), (3..7).contains(&(n % 10)));
        let end = if n % 10 < 5 { "half" } else { "" };
        if let Err(error) = result {
            assert_eq!(
                error.output().unwrap(),
                format!("out {n}\nerror {n}\n{end}")
            );
        }
    }
}

fn a_panic_and_a_kill_have_it_too(way: Way) {
    let way = way.capture_output(MB).grace(BRIEF);
    let way = way.task_timeout(scaled(Duration::from_secs(2)));
    let [panicked, late] = way.run([true, false], |_, panics| -> anyhow::Result<()> {
        println!("so far");
        if panics { panic!("no more") } else { hang() }
    });
    let (panicked, late) = (panicked.unwrap_err(), late.unwrap_err());
    let output = panicked.output().unwrap();
    assert!(
        output.starts_with("so far\n") && output.contains("no more"),
        "{output}"
    );
    assert_eq!(
        (late.kind(), late.output()),
        (ErrorKind::TimedOut, Some("so far\n"))
    );
}

fn a_flood_keeps_its_end(way: Way) {
    let error = way.capture_output(9).one_fails(|_, bad| {
        let block = "é".repeat(MB / 2);
        (0..20).try_for_each(|_| io::stderr().write_all(block.as_bytes()))?;
        eprint!("last");
        anyhow::ensure!(!bad);
        Ok(())
    });
    assert_eq!(error.output(), Some("éélast"));
}

fn an_endless_flood_is_killed_on_time(way: Way) {
    let way = way.capture_output(4).grace(BRIEF);
    let way = way.task_timeout(scaled(Duration::from_millis(700)));
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> {
        loop {
            io::stderr().write_all(&[b'y'; 1 << 16])?;
        }
    });
    let error = result.unwrap_err();
    assert_eq!(
        (error.kind(), error.output()),
        (ErrorKind::TimedOut, Some("yyyy"))
    );
}

fn odd_bytes_cannot_steer_a_terminal(way: Way) {
    let error = way.capture_output(100).one_fails(|_, bad| {
        io::stdout().write_all(b"\x1b[2Ja\xff\rb\n")?;
        anyhow::ensure!(!bad, "no");
        Ok(())
    });
    assert_eq!(error.output(), Some("\x1b[2Ja\u{fffd}\rb\n"));
    assert!(error.to_string().ends_with("no"));
    let printed = format!("{error:?}");
    assert!(
        printed.ends_with("output:\n  \\u{1b}[2Ja\u{fffd}\\rb"),
        "{printed}"
    );
}

fn a_descendant_is_heard_and_not_waited_for(way: Way) {
    let [result] = way
        .capture_output(100)
        .run([()], |_, ()| -> anyhow::Result<()> {
            Command::new("echo").arg("heard").status()?;
            anyhow::bail!("{}", Command::new("sleep").arg("600").spawn()?.id())
        });
    let error = result.unwrap_err();
    let pid = error
        .to_string()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    crate::support::signal(pid, libc::SIGKILL);
    assert_eq!(error.output(), Some("heard\n"));
}

fn a_task_may_close_its_output(way: Way) {
    let results = way
        .capture_output(100)
        .run([(); 3], |_, ()| -> anyhow::Result<()> {
            // SAFETY: std takes a closed standard stream for one that discards.
            unsafe { (libc::close(1), libc::close(2)) };
            anyhow::bail!("no")
        });
    for error in results.map(Result::unwrap_err) {
        assert_eq!(
            (error.kind(), error.output()),
            (ErrorKind::Failed, Some(""))
        );
    }
}

fn what_on_start_prints_goes_only_with_its_own_failure(way: Way) {
    let way = way.capture_output(100).on_start(|| {
        println!("starting");
        Ok(())
    });
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> { anyhow::bail!("no") });
    assert_eq!(result.unwrap_err().output(), Some(""));
    let way = way.on_start(|| {
        println!("starting");
        anyhow::bail!("no")
    });
    let [result] = way.run([()], |_, ()| Ok(()));
    assert_eq!(result.unwrap_err().output(), Some("starting\n"));
}

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
fn what_c_prints_before_a_crash_is_kept(way: Way) {
    let library = crate::faulty::Library::compile();
    let function = library.function("prints_and_crashes");
    let [result] = way.capture_output(100).run([function], crate::faulty::call);
    assert_eq!(result.unwrap_err().output(), Some("to stdout\nto stderr\n"));
}

fn print_with_and_without_capture() {
    for kind in Kind::ALL {
        for (way, text) in [
            (Way::new(kind).capture_output(9), "hidden"),
            (Way::new(kind), "a"),
        ] {
            print!("b");
            let results = way.run(
                [true, false].map(|it| (it, text.to_owned())),
                |_, (fails, text)| {
                    print!("{text}");
                    anyhow::ensure!(!fails);
                    Ok(())
                },
            );
            let [Err(error), Ok(())] = results else {
                panic!("{results:?}")
            };
            assert_eq!(error.output(), (text == "hidden").then_some(text));
        }
    }
}

fn only_what_is_not_captured_is_printed() {
    let output = program("print_with_and_without_capture").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let mut letters = output.stdout;
    letters.sort_unstable();
    assert_eq!(letters, b"aaaaaaaabbbbbbbb");
}

fn a_task_is_not_held_up_by_a_busy_owner() {
    let done = multi_testkit::Flag::new();
    let result = Processes::new().capture_output(1).scope(|g| {
        g.spawn(|_| {
            io::stderr().write_all(&vec![b'y'; 8 * MB])?;
            done.set();
            Ok(())
        });
        done.wait();
    });
    result.unwrap();
}

fn a_thread_of_an_idle_worker_is_not_held_up() {
    let dir = tempfile::tempdir().unwrap();
    let (go, done) = (dir.path().join("go"), dir.path().join("done"));
    let pool = Pool::builder()
        .workers(1)
        .capture_output(100)
        .build()
        .unwrap();
    let ctx = Context::new();
    let started = pool.call(&ctx, (go.clone(), done.clone()), |_, (go, done)| {
        std::thread::spawn(move || {
            crate::support::wait_for_pid(&go);
            io::stderr().write_all(&vec![b'y'; 8 * MB]).unwrap();
            crate::support::announce(&done);
        });
        Ok(())
    });
    started.unwrap();
    crate::support::announce(&go);
    crate::support::wait_for_pid(&done);
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_failure_has_its_own_output_and_no_other,
        a_panic_and_a_kill_have_it_too,
        a_flood_keeps_its_end,
        an_endless_flood_is_killed_on_time,
        odd_bytes_cannot_steer_a_terminal,
        a_descendant_is_heard_and_not_waited_for,
        a_task_may_close_its_output,
        what_on_start_prints_goes_only_with_its_own_failure,
        #[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
        what_c_prints_before_a_crash_is_kept,
    ];
    all.extend(cases![
        only_what_is_not_captured_is_printed,
        a_task_is_not_held_up_by_a_busy_owner,
        a_thread_of_an_idle_worker_is_not_held_up,
    ]);
    all
}

pub fn add_programs(suite: Suite) -> Suite {
    suite.program(
        "print_with_and_without_capture",
        print_with_and_without_capture,
    )
}
