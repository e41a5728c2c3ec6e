//! The command line.

use anyhow::{Result, anyhow, bail, ensure};
use lexopt::prelude::*;
use std::ffi::OsString;
use std::path::PathBuf;

pub const HELP: &str = "\
Usage: cargo xtask bench [FLAGS]

Times the backends in shuffled turns, and checks every result. A time is a median, and a ratio is
the median of the ratios within each turn.

  --suite NAME      cpu    workers that add up pseudo-random numbers (the default)
                    spawn  starting and collecting small tasks
                    map    many items on a few workers
                    pool   calls into worker processes
                    chan   messages between processes
                    scale  time and peak memory at ten times the size
                    all    every one of them
  --only TEXT       just the rows whose name contains TEXT
  --contender NAME  just this contender, as under a profiler; repeat the flag to keep several
  --list            print the names of the rows and their contenders, and time nothing
  --runs N          turns for each row (cpu: 100, scale: 5, others: 60)
  --hog             keep one core busy meanwhile
  --json            print JSON, with every sample
  --svg DIR         also write a chart of each row into DIR
  -h, --help        print this

For the cpu suite:
  --workers N,...   workers in a group; one block for each count (4)
  --iterations N    numbers for each worker (10000000)
  --backend B,...   from thread, pthread, proc and fork (thread,pthread,proc). `fork` adds a bare
                    fork and the targets, as `--suite all` does

The exit code is 1 if a row fails or gives a wrong result, and 2 for a bad flag. A missed target is
reported, and is no failure.
";

/// More than this is a slip of the finger, and could fill the process table.
const MAX_WORKERS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Suite {
    Cpu,
    Spawn,
    Map,
    Pool,
    Chan,
    Scale,
    All,
}

const SUITES: [(&str, Suite); 7] = [
    ("cpu", Suite::Cpu),
    ("spawn", Suite::Spawn),
    ("map", Suite::Map),
    ("pool", Suite::Pool),
    ("chan", Suite::Chan),
    ("scale", Suite::Scale),
    ("all", Suite::All),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Thread,
    Pthread,
    Proc,
    Fork,
}

const BACKENDS: [(&str, Backend); 4] = [
    ("thread", Backend::Thread),
    ("pthread", Backend::Pthread),
    ("proc", Backend::Proc),
    ("fork", Backend::Fork),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Measure,
    List,
    Help,
    /// How the benchmark starts a copy of itself to run one contender.
    Serve {
        row: usize,
        contender: usize,
    },
}

#[derive(Debug)]
pub struct Options {
    pub action: Action,
    pub suite: Suite,
    pub only: String,
    /// Empty for all of them.
    pub contenders: Vec<String>,
    pub runs: Option<usize>,
    pub hog: bool,
    pub json: bool,
    pub svg: Option<PathBuf>,
    pub workers: Vec<usize>,
    pub iterations: usize,
    pub backends: Vec<Backend>,
}

impl Options {
    pub fn parse(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self> {
        let mut options = Self {
            action: Action::Measure,
            suite: Suite::Cpu,
            only: String::new(),
            contenders: Vec::new(),
            runs: None,
            hog: false,
            json: false,
            svg: None,
            workers: vec![4],
            iterations: 10_000_000,
            backends: Vec::new(),
        };
        let mut cpu_flag = None;
        let mut parser = lexopt::Parser::from_args(args);
        while let Some(arg) = parser.next()? {
            let flag = match arg {
                Short('h') => "help".to_owned(),
                Long(flag) => flag.to_owned(),
                other => bail!(other.unexpected()),
            };
            let mut value = || anyhow::Ok(parser.value()?.string()?);
            match &*flag {
                "help" => options.action = Action::Help,
                "list" => options.action = Action::List,
                "suite" => options.suite = choice(&flag, &value()?, &SUITES)?,
                "only" => options.only = value()?,
                "contender" => options.contenders.push(value()?),
                "runs" => options.runs = Some(count(&flag, &value()?)?),
                "hog" => options.hog = true,
                "json" => options.json = true,
                "svg" => options.svg = Some(parser.value()?.into()),
                "workers" => options.workers = list(&value()?, workers)?,
                "iterations" => options.iterations = count(&flag, &value()?)?,
                "backend" => {
                    options.backends = list(&value()?, |name| choice(&flag, name, &BACKENDS))?;
                }
                "serve" => {
                    let (row, contender) = (value()?.parse()?, value()?.parse()?);
                    options.action = Action::Serve { row, contender };
                }
                _ => bail!(Long(&flag).unexpected()),
            }
            if matches!(&*flag, "workers" | "iterations" | "backend") {
                cpu_flag = Some(flag);
            }
        }
        if let Some(flag) = cpu_flag {
            ensure!(
                options.includes(Suite::Cpu),
                "--{flag} is for the cpu suite alone"
            );
        }
        if options.backends.is_empty() {
            options.backends = vec![Backend::Thread, Backend::Pthread, Backend::Proc];
            if options.suite == Suite::All {
                options.backends.push(Backend::Fork);
            }
        }
        Ok(options)
    }

    pub fn includes(&self, suite: Suite) -> bool {
        self.suite == suite || self.suite == Suite::All
    }
}

fn count(flag: &str, text: &str) -> Result<usize> {
    let count = text.parse().ok().filter(|&count| count > 0);
    count.ok_or_else(|| anyhow!("--{flag} needs a whole number from 1 up, not {text:?}"))
}

fn workers(text: &str) -> Result<usize> {
    let workers = count("workers", text)?;
    ensure!(
        workers <= MAX_WORKERS,
        "--workers can be at most {MAX_WORKERS}, not {workers}"
    );
    Ok(workers)
}

fn choice<T: Copy>(flag: &str, text: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(name, _)| *name == text);
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        anyhow!("--{flag} needs one of {}, not {text:?}", names.join(", "))
    })
}

fn list<T>(text: &str, item: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
    text.split(',').map(item).collect()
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
