//! The benchmark behind `cargo xtask bench`.
//!
//! A suite is a list of rows. A row gives one piece of [`work`] to several [`contenders`], each in
//! a process of its own, and [`measure`] has them take turns.

mod cli;
mod contenders;
mod machine;
mod measure;
mod plan;
mod report;
mod runner;
mod stats;
mod suites;
mod work;

use anyhow::{Context, Result, ensure};
use cli::Options;
use machine::Machine;
use plan::Row;
use std::io::{self, Write};
use std::process::ExitCode;
use std::{env, fs};

fn main() -> ExitCode {
    contenders::pool::init_if_asked();
    #[cfg(feature = "peers")]
    procspawn::init();

    let (options, rows) = match prepare() {
        Ok(prepared) => prepared,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            eprintln!("{}; see `cargo xtask bench --help`", cli::one_line(&error));
            return ExitCode::from(2);
        }
    };
    let mut out = io::stdout();
    let result = match options.serve[..] {
        [row, contender] => return runner::serve(&rows, row, contender),
        _ if options.list => report::text::names(&mut out, &rows).map_err(Into::into),
        _ => run(&options, &rows, &mut out),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let kind = error.downcast_ref().map(io::Error::kind);
            if kind != Some(io::ErrorKind::BrokenPipe) {
                eprintln!("error: {error:#}");
            }
            ExitCode::FAILURE
        }
    }
}

fn prepare() -> Result<(Options, Vec<Row>), clap::Error> {
    let options = Options::parse(env::args_os().skip(1))?;
    let mut rows = suites::rows(&options);
    if rows.is_empty() {
        return Err(cli::misuse(
            "--only matches no row of this suite; choose another --suite, or --list its rows",
        ));
    }
    for name in &options.contenders {
        let mut contenders = rows.iter().flat_map(|row| &row.contenders);
        if !contenders.any(|contender| contender.is_called(name)) {
            return Err(cli::misuse(format!(
                "--contender {name:?} is in none of the chosen rows; --list gives the names"
            )));
        }
    }
    if !options.contenders.is_empty() {
        rows.iter_mut()
            .for_each(|row| row.keep(&options.contenders));
        rows.retain(|row| !row.contenders.is_empty());
    }
    Ok((options, rows))
}

fn run(options: &Options, rows: &[Row], out: &mut impl Write) -> Result<()> {
    if let Some(dir) = &options.svg {
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    if rows.iter().any(|row| row.lacks_peers) {
        eprintln!("note: other crates are left out; `cargo xtask bench` builds them in");
    }
    if options.hog {
        measure::start_hog().context("cannot start the CPU hog")?;
    }
    let machine = Machine::new(options.hog);
    if !options.json {
        report::text::machine(out, &machine)?;
    }
    let (mut results, mut failures) = (Vec::new(), Vec::new());
    for (index, row) in rows.iter().enumerate() {
        match measure::row(index, row, options.runs.unwrap_or(row.runs)) {
            Ok(result) => {
                if !options.json {
                    report::text::row(out, &result, index == 0)?;
                }
                if let Some(dir) = &options.svg {
                    report::svg::save(dir, &result)?;
                }
                results.push(result);
            }
            Err(error) => {
                eprintln!("error: {}: {error:#}", row.name);
                failures.push((row, error));
            }
        }
    }
    if options.json {
        let document = report::json::document(&machine, &results, &failures);
        writeln!(out, "{document:#}")?;
    } else {
        report::text::summary(out, &results)?;
    }
    ensure!(
        failures.is_empty(),
        "{} of {} rows failed",
        failures.len(),
        rows.len()
    );
    Ok(())
}
