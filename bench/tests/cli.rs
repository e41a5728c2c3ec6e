//! The benchmark's command line and output, on work too small to mean anything as a timing.

use serde_json::Value;
use std::collections::HashSet;
use std::fs;
use std::process::{Command, Output};

const QUICK: &str = "--runs 3 --iterations 100";

fn run(line: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_multi-bench"));
    command.args(line.split_whitespace()).output().unwrap()
}

fn stdout(line: &str) -> String {
    let output = run(line);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn json(line: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{line} --json"))).unwrap()
}

/// The lines after the machine's, with `#` for each run of digits.
fn shape(text: &str) -> Vec<String> {
    let blank = |line: &str| {
        let mut chars: Vec<_> = line
            .replace(|c: char| c.is_ascii_digit(), "#")
            .chars()
            .collect();
        chars.dedup_by(|a, b| (*a, *b) == ('#', '#'));
        String::from_iter(chars)
    };
    text.lines().skip(4).map(blank).collect()
}

#[test]
fn the_default_suite_prints_the_machine_and_four_rows() {
    let text = stdout(QUICK);
    let keys: Vec<_> = text
        .lines()
        .map(|l| l.split_once(": ").unwrap().0)
        .collect();
    assert_eq!(keys[..4], ["os", "arch", "ncpu", "parallelism"]);
    assert_eq!(
        shape(&text),
        [
            "workers: #",
            "std::thread::scope:   n=#   t=# µs/exec   #.#x",
            "multi_thread::Group:  n=#   t=# µs/exec   #.#x",
            "multi_pthread::Group: n=#   t=# µs/exec   #.#x",
            "multi_proc::Group:    n=#   t=# µs/exec   #.#x",
        ]
    );
    let baseline = text.lines().nth(5).unwrap();
    assert!(
        baseline.contains("n=3 ") && baseline.ends_with(" 1.000x"),
        "{text}"
    );
}

#[test]
fn progress_is_not_printed_into_a_pipe() {
    assert_eq!(run(QUICK).stderr, b"");
}

#[test]
fn each_worker_count_gets_a_block_of_the_chosen_backends() {
    let text = stdout(&format!("{QUICK} --workers 1,3 --backend pthread"));
    let counts: Vec<_> = text
        .lines()
        .filter_map(|l| l.strip_prefix("workers: "))
        .collect();
    assert_eq!(counts, ["1", "3"]);
    assert_eq!(text.matches("multi_pthread::Group").count(), 2);
    assert_eq!(text.matches("multi_").count(), 2);
}

#[test]
fn the_bare_fork_brings_the_targets() {
    let text = stdout(&format!("{QUICK} --backend proc,fork"));
    assert!(
        text.contains("the time of bare fork; target at most 1.02x"),
        "{text}"
    );
    assert_eq!(shape(&text).last().unwrap(), "targets met: # of #");
}

#[test]
fn json_has_every_sample_and_the_median_of_their_paired_ratios() {
    // Enough turns that the contenders' processes are replaced on the way.
    let document = json("--runs 21 --iterations 100 --backend thread --hog");
    assert_eq!(document["hog"], true);
    let row = &document["rows"][0];
    assert_eq!(row["workers"], 4);
    let [baseline, ours] = [0, 1].map(|place| -> Vec<f64> {
        serde_json::from_value(row["contenders"][place]["samples_ns"].clone()).unwrap()
    });
    assert_eq!((baseline.len(), ours.len()), (21, 21));
    let mut ratios: Vec<_> = ours.iter().zip(baseline).map(|(a, b)| a / b).collect();
    ratios.sort_by(f64::total_cmp);
    let comparison = &row["comparisons"][0];
    let median = comparison["value"]["median"].as_f64().unwrap();
    assert!((median / ratios[10] - 1.0).abs() < 1e-9, "{row}");
    assert_eq!(comparison["met"], median <= 1.02);
}

#[test]
fn a_chart_is_written_for_each_row() {
    let dir = tempfile::tempdir().unwrap();
    let status = Command::new(env!("CARGO_BIN_EXE_multi-bench"))
        .current_dir(&dir)
        .args(QUICK.split(' '))
        .args(["--workers", "2,3", "--svg", "new/charts"])
        .output();
    assert!(status.unwrap().status.success());
    let charts = dir.path().join("new/charts");
    assert_eq!(fs::read_dir(&charts).unwrap().count(), 2);
    let chart = fs::read_to_string(charts.join("cpu-2-workers-x-100-numbers.svg")).unwrap();
    assert!(
        chart.starts_with("<svg ") && chart.ends_with("</svg>\n"),
        "{chart}"
    );
    assert!(chart.contains(">multi_proc::Group<"), "{chart}");
}

#[test]
fn only_picks_rows_by_any_part_of_their_name_in_any_case() {
    let text = stdout("--suite map --only UNEVEN --list");
    let rows: Vec<_> = text.lines().filter(|l| !l.starts_with(' ')).collect();
    assert_eq!(rows, ["Threads::map: 200 uneven items"]);
    assert_eq!(text.lines().nth(1), Some("  Threads::map"));
}

#[test]
fn no_two_rows_share_a_chart() {
    let list = stdout("--suite all --list");
    let mut names = HashSet::new();
    for row in list.lines().filter(|line| !line.starts_with(' ')) {
        // The name of a chart's file keeps only the letters and digits.
        let name = row.replace(|c: char| !c.is_ascii_alphanumeric(), "");
        assert!(names.insert(name.to_lowercase()), "{row}");
    }
}

#[test]
fn no_two_contenders_of_a_row_share_a_name() {
    let list = stdout("--suite all --list");
    let (mut row, mut names) = ("", HashSet::new());
    for line in list.lines() {
        if line.starts_with(' ') {
            assert!(names.insert(line), "{row}:{line}");
        } else {
            row = line;
            names.clear();
        }
    }
}

#[test]
fn named_contenders_run_without_the_rest_and_keep_their_comparison() {
    let (ours, baseline) = ("multi_proc::Group", "std::thread::scope");
    let alone = &json(&format!("{QUICK} --contender {ours}"))["rows"][0];
    assert_eq!(alone["contenders"].as_array().unwrap().len(), 1);
    assert_eq!(alone["contenders"][0]["name"], ours);
    assert_eq!(alone["comparisons"], Value::Array(Vec::new()));

    let both = format!("{QUICK} --contender {ours} --contender {baseline}");
    let comparisons = &json(&both)["rows"][0]["comparisons"];
    assert_eq!(comparisons.as_array().unwrap().len(), 1);
    assert_eq!(comparisons[0]["ours"], ours);
    assert_eq!(comparisons[0]["beside"], baseline);
}

#[test]
fn a_row_of_each_suite_runs_and_passes_its_checks() {
    for (suite, only) in [
        ("spawn", "pthreads"),
        ("map", "processes"),
        ("pool", "tiny"),
        ("pool", "700"),
        ("pool", "50,000"),
        ("pool", "replies"),
        ("pool", "1,000"),
        ("pool", "printed"),
        ("pool", "records"),
        #[cfg(target_os = "linux")]
        ("sandbox", "trip"),
        #[cfg(target_os = "linux")]
        ("sandbox", "start"),
        ("chan", "trip"),
        ("chan", "senders"),
        ("data", "rows"),
        ("reports", "crash"),
        ("scale", "failures"),
    ] {
        let flags = format!("--suite {suite} --only {only} --runs 1 --max-items 100");
        let document = json(&flags);
        assert_eq!(document["rows"].as_array().unwrap().len(), 1, "{suite}");
    }
}

#[test]
fn a_fork_for_each_call_sees_its_crash_and_its_value() {
    let document = json("--suite pool --only fork_each_call --runs 1");
    assert_eq!(document["rows"].as_array().unwrap().len(), 2);
}

#[test]
fn help_lists_every_flag() {
    let help = stdout("--help");
    let flags = "suite only contender list runs hog json svg workers iterations backend help";
    for flag in flags.split(' ') {
        assert!(help.contains(&format!("--{flag}")), "{flag}");
    }
}

#[test]
fn a_bad_flag_gets_one_line_that_names_it_and_code_2() {
    for (line, words) in [
        ("--fast", "--fast"),
        ("-x", "-x"),
        ("stray", "stray"),
        ("--runs", "--runs"),
        ("--runs 0", "--runs"),
        ("--runs -1", "--runs"),
        ("--iterations 0", "--iterations"),
        ("--iterations 99999999999999999999999", "--iterations"),
        ("--workers 1,0", "--workers"),
        ("--workers 1,,2", "--workers"),
        ("--workers 1000000", "at most 1024"),
        ("--backend gpu", "thread, pthread, proc"),
        ("--suite none", "cpu, spawn, map"),
        ("--suite map --workers 2", "cpu suite"),
        ("--only nothing", "--list"),
        ("--contender nobody", "nobody"),
        ("--json=yes", "--json"),
    ] {
        let output = run(line);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{line}");
        assert_eq!(errors.lines().count(), 1, "{errors}");
        assert!(errors.contains(words), "{errors}");
        assert_eq!(output.stdout, b"", "{line}");
    }
}
