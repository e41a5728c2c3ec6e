//! The command line.

use clap::builder::RangedU64ValueParser;
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};
use std::ffi::OsString;
use std::path::PathBuf;

/// More than this is a slip of the finger, and could fill the process table.
const MAX_WORKERS: usize = 1024;
const CPU: &str = "For the cpu suite";

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Suite {
    /// Workers that add up pseudo-random numbers
    Cpu,
    /// Starting and collecting small tasks
    Spawn,
    /// Many items on a few workers
    Map,
    /// Work in order on input that is read as it goes
    Stream,
    /// Calls into worker processes
    Pool,
    /// What confinement costs a pool
    Sandbox,
    /// Messages between processes
    Chan,
    /// Large arguments and values, with the peak memory of the worker
    Data,
    /// What crash reports and `memory_limit` cost
    Reports,
    /// Time and peak memory at ten times the size
    Scale,
    /// Every one of them
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Backend {
    Thread,
    Pthread,
    Proc,
    Fork,
}

/// Times the backends in shuffled turns, and checks every result. A time is a median, and a ratio
/// is the median of the ratios within each turn.
#[derive(Debug, Parser)]
#[command(
    bin_name = "cargo xtask bench",
    no_binary_name = true,
    args_override_self = true,
    allow_negative_numbers = true,
    term_width = 100,
    after_help = "The exit code is 1 if a row fails or gives a wrong result, and 2 for a bad flag. \
        A missed target is reported, and is no failure."
)]
pub struct Options {
    /// Which rows to time
    #[arg(long, value_name = "NAME", default_value = "cpu")]
    pub suite: Suite,
    /// Just the rows whose name contains TEXT
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub only: Option<String>,
    /// Just this contender, as under a profiler; repeat the flag to keep several
    #[arg(long = "contender", value_name = "NAME")]
    pub contenders: Vec<String>,
    /// Print the names of the rows and their contenders, and time nothing
    #[arg(long)]
    pub list: bool,
    /// Turns for each row [default: 100 for cpu, 60 for most, fewer for long rows]
    #[arg(long, value_name = "N", value_parser = count())]
    pub runs: Option<usize>,
    /// Keep one core busy meanwhile
    #[arg(long)]
    pub hog: bool,
    /// Print JSON, with every sample
    #[arg(long)]
    pub json: bool,
    /// Also write a chart of each row into DIR
    #[arg(long, value_name = "DIR")]
    pub svg: Option<PathBuf>,

    /// Workers in a group; one block for each count
    #[arg(long, help_heading = CPU, value_name = "N,...", default_value = "4")]
    #[arg(action = clap::ArgAction::Set, value_delimiter = ',', value_parser = workers)]
    pub workers: Vec<usize>,
    /// Numbers for each worker
    #[arg(long, help_heading = CPU, value_name = "N", default_value = "10000000")]
    #[arg(value_parser = count())]
    pub iterations: usize,
    /// `fork` adds a bare fork and the targets, as `--suite all` does
    #[arg(long = "backend", help_heading = CPU, value_name = "B,...")]
    #[arg(action = clap::ArgAction::Set, value_delimiter = ',')]
    #[arg(default_value = "thread,pthread,proc")]
    #[arg(default_values_if("suite", "all", ["thread", "pthread", "proc", "fork"]))]
    pub backends: Vec<Backend>,

    /// Cuts each contender's work to this many items, so that a test can run a row quickly
    #[arg(long, hide = true, value_parser = count())]
    pub max_items: Option<usize>,
    /// The row and the contender that a copy of the benchmark runs
    #[arg(long, hide = true, num_args = 2)]
    pub serve: Vec<usize>,
}

impl Options {
    pub fn parse(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self, clap::Error> {
        let matches = Self::command().try_get_matches_from(args.into_iter().map(Into::into))?;
        let options = Self::from_arg_matches(&matches)?;
        for flag in ["workers", "iterations", "backend"] {
            let id = flag.replace("backend", "backends");
            if matches.value_source(&id) == Some(ValueSource::CommandLine)
                && !options.includes(Suite::Cpu)
            {
                return Err(misuse(format!("--{flag} is for the cpu suite alone")));
            }
        }
        Ok(options)
    }

    pub fn includes(&self, suite: Suite) -> bool {
        self.suite == suite || self.suite == Suite::All
    }
}

pub fn misuse(message: impl std::fmt::Display) -> clap::Error {
    clap::Error::raw(ErrorKind::InvalidValue, message)
}

/// The first paragraph of `error`, on one line.
pub fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().map(str::trim).take_while(|it| !it.is_empty());
    Vec::from_iter(lines).join(" ")
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}

fn workers(text: &str) -> Result<usize, String> {
    let count = text
        .parse()
        .ok()
        .filter(|it| (1..=MAX_WORKERS).contains(it));
    count.ok_or(format!("give at least 1 and at most {MAX_WORKERS}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Options {
        Options::parse(line.split_whitespace()).unwrap()
    }

    #[test]
    fn the_default_is_four_workers_of_ten_million_numbers_on_three_backends() {
        let options = parse("");
        assert_eq!(options.suite, Suite::Cpu);
        assert_eq!(options.workers, [4]);
        assert_eq!(options.iterations, 10_000_000);
        assert_eq!(
            options.backends,
            [Backend::Thread, Backend::Pthread, Backend::Proc]
        );
    }

    #[test]
    fn values_follow_a_space_or_an_equals_sign() {
        let options = parse("--workers=1,2,8 --runs 7 --backend proc,fork --svg=charts");
        assert_eq!(options.workers, [1, 2, 8]);
        assert_eq!(options.runs, Some(7));
        assert_eq!(options.backends, [Backend::Proc, Backend::Fork]);
        assert_eq!(options.svg, Some("charts".into()));
    }

    #[test]
    fn all_suites_include_the_bare_fork_unless_backends_are_named() {
        assert!(parse("--suite all").backends.contains(&Backend::Fork));
        assert_eq!(
            parse("--backend thread --suite all").backends,
            [Backend::Thread]
        );
    }
}
