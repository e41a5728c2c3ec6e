//! The driver, with a shell in place of cargo.

use std::fs;
use std::process::{Command, Output};

fn xtask(cargo: &str, args: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_xtask"))
        .current_dir(env!("CARGO_TARGET_TMPDIR"))
        .env("CARGO", cargo)
        .args(args.split_whitespace())
        .output()
        .unwrap()
}

fn cargo_line(args: &str) -> String {
    String::from_utf8(xtask("echo", args).stdout).unwrap()
}

#[test]
fn each_task_runs_its_package_in_release_mode_with_the_arguments() {
    assert_eq!(
        cargo_line("bench --runs 3"),
        "run --quiet --release --package multi-bench -- --runs 3\n"
    );
    assert_eq!(
        cargo_line("chaos --seconds 5"),
        "run --quiet --release --package multi-chaos -- --seconds 5\n"
    );
}

#[test]
fn the_peers_are_built_only_for_the_suites_that_time_them() {
    for (args, peers) in [
        ("bench", false),
        ("bench --suite cpu", false),
        ("bench --suite scale", false),
        ("bench --suite nonsense", false),
        ("bench --suite all --help", false),
        ("bench --suite all --suite cpu", false),
        ("bench --suite spawn", true),
        ("bench --json --suite=chan --runs 3", true),
        ("bench --suite all", true),
    ] {
        let line = cargo_line(args);
        assert_eq!(line.contains("--features peers"), peers, "{line}");
    }
}

#[test]
fn the_exit_code_passes_through() {
    // `sh run ...` reads the script called `run`.
    fs::write(concat!(env!("CARGO_TARGET_TMPDIR"), "/run"), "exit 7").unwrap();
    assert_eq!(xtask("sh", "bench").status.code(), Some(7));
}

#[test]
fn help_names_the_tasks() {
    let output = xtask("false", "--help");
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success());
    assert!(text.contains("bench") && text.contains("chaos"), "{text}");
}

#[test]
fn a_missing_or_unknown_task_gets_one_line_and_code_2() {
    for args in ["", "bnech", "--fast"] {
        let output = xtask("false", args);
        let text = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert_eq!(text.lines().count(), 1, "{text}");
        assert!(text.contains(args), "{text}");
    }
}
