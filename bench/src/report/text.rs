//! Results for a person at a terminal.

use super::{Measured, duration, figure, thousands};
use crate::machine::Machine;
use crate::plan::{Layout, Row};
use crate::stats::Estimate;
use std::io::{Result, Write};

pub fn names(out: &mut impl Write, rows: &[Row]) -> Result<()> {
    for row in rows {
        writeln!(out, "{}", row.name)?;
        for contender in &row.contenders {
            writeln!(out, "  {}", contender.name)?;
        }
    }
    Ok(())
}

pub fn machine(out: &mut impl Write, machine: &Machine) -> Result<()> {
    writeln!(out, "os: {}\narch: {}", machine.os, machine.arch)?;
    writeln!(out, "ncpu: {}", machine.ncpu)?;
    writeln!(out, "parallelism: {}", machine.parallelism)?;
    if machine.hog {
        writeln!(out, "hog: 1 busy thread")?;
    }
    Ok(())
}

pub fn row(out: &mut impl Write, result: &Measured<'_>, first: bool) -> Result<()> {
    if let Layout::Cpu { workers, .. } = result.row.layout {
        let gap = if first { "" } else { "\n" };
        writeln!(out, "{gap}workers: {workers}")?;
        cpu_times(out, result)?;
    } else {
        writeln!(out, "\n{}", result.row.name)?;
        times(out, result)?;
    }
    if shows_targets(result) {
        for verdict in result.verdicts() {
            writeln!(out, "  > {verdict}")?;
        }
    }
    Ok(())
}

fn shows_targets(result: &Measured<'_>) -> bool {
    !matches!(result.row.layout, Layout::Cpu { targets: false, .. })
}

fn cpu_times(out: &mut impl Write, result: &Measured<'_>) -> Result<()> {
    for (contender, samples) in result.contenders() {
        writeln!(
            out,
            "{:<21} n={}   t={:.0} µs/exec   {:.3}x",
            format!("{}:", contender.name),
            samples.nanos.len(),
            samples.time().median / 1e3,
            Estimate::of_ratios(&samples.nanos, &result.samples[0].nanos).median,
        )?;
    }
    Ok(())
}

fn times(out: &mut impl Write, result: &Measured<'_>) -> Result<()> {
    let row = result.row;
    let widths = row.contenders.iter().map(|contender| contender.name.len());
    let width = widths.max().unwrap_or(0) + 1;
    for (contender, samples) in result.contenders() {
        let mut line = format!(
            "  {:<width$} n={}   t={:<16}",
            format!("{}:", contender.name),
            samples.nanos.len(),
            format!("{}/{}", duration(samples.time().median), row.unit()),
        );
        if row.layout == Layout::Memory {
            line += &format!(" peak={} MB", figure(samples.peak_mb()));
        }
        if let units @ 2.. = row.units(contender) {
            line += &format!(" ({} {}s a turn)", thousands(units), row.unit());
        }
        if let Some(note) = &samples.note {
            line += &format!("   {note}");
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn summary(out: &mut impl Write, results: &[Measured<'_>]) -> Result<()> {
    let (mut met, mut missed) = (0, Vec::new());
    for result in results.iter().filter(|result| shows_targets(result)) {
        for verdict in result.verdicts() {
            match verdict.met() {
                Some(true) => met += 1,
                Some(false) => missed.push((&result.row.name, verdict)),
                None => {}
            }
        }
    }
    if let total @ 1.. = met + missed.len() {
        writeln!(out, "\ntargets met: {met} of {total}")?;
    }
    if results.len() > 1 {
        for (row, verdict) in missed {
            writeln!(out, "  {row}\n    > {verdict}")?;
        }
    }
    Ok(())
}
