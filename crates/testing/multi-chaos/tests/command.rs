//! The command, as a user runs it.

use std::process::{Command, Output};

fn chaos(line: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_multi-chaos"));
    command.args(line.split(' ')).output().unwrap()
}

#[test]
fn each_scenario_is_hit_by_kills_and_has_no_violation() {
    for scenario in ["group", "map", "pool", "state", "fork", "chan"] {
        let output = chaos(&format!("--only {scenario} --kills 100 --seconds 120"));
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        let lines: Vec<_> = text.lines().collect();
        assert!(lines[0].starts_with("seed "), "{text}");
        let mut row = (lines[1].split_whitespace()).zip(lines[2].split_whitespace().skip(1));
        let (_, kills) = row.find(|&(heading, _)| heading == "kills").unwrap();
        assert!(kills.parse::<u64>().unwrap() >= 100, "{text}");
    }
}

#[test]
fn a_bad_flag_gets_one_line_and_exit_code_2() {
    for line in [
        "--sed 1",
        "--seed",
        "--seed x",
        "--kills 0",
        "--seconds=-1",
        "--only all",
        "7",
    ] {
        let output = chaos(line);
        let complaint = String::from_utf8(output.stderr).unwrap();
        let flag = line.split([' ', '=']).next().unwrap();
        assert_eq!(output.status.code(), Some(2), "{line}");
        assert_eq!(complaint.lines().count(), 1, "{complaint}");
        assert!(complaint.contains(flag), "{complaint}");
        assert!(output.stdout.is_empty());
    }
}
