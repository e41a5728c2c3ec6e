//! Results for a program.

use super::Measured;
use super::verdict::Verdict;
use crate::machine::Machine;
use crate::plan::{Goal, Layout, Row};
use crate::stats::Estimate;
use serde_json::{Value, json};

pub fn document(
    machine: &Machine,
    results: &[Measured<'_>],
    failures: &[(&Row, anyhow::Error)],
) -> Value {
    let failures = failures
        .iter()
        .map(|(row, error)| json!({ "name": row.name, "error": format!("{error:#}") }));
    json!({
        "os": machine.os,
        "arch": machine.arch,
        "ncpu": machine.ncpu,
        "parallelism": machine.parallelism,
        "hog": machine.hog,
        "rows": Value::from_iter(results.iter().map(row)),
        "failures": Value::from_iter(failures),
    })
}

fn row(result: &Measured<'_>) -> Value {
    let contenders = result.contenders().map(|(contender, samples)| {
        json!({
            "name": contender.name,
            "units_per_sample": result.row.units(contender),
            "time_ns": estimate(samples.time()),
            "samples_ns": samples.nanos,
            "peak_bytes": samples.peak_bytes,
            "note": samples.note,
        })
    });
    let mut row = json!({
        "name": result.row.name,
        "unit": result.row.unit(),
        "contenders": Value::from_iter(contenders),
        "comparisons": Value::from_iter(result.verdicts().map(comparison)),
    });
    if let Layout::Cpu { workers, .. } = result.row.layout {
        row["workers"] = workers.into();
    }
    row
}

fn comparison(verdict: Verdict<'_>) -> Value {
    let (measure, target) = match verdict.goal {
        Goal::Report => ("time_ratio", None),
        Goal::ExtraAtMost(most) => ("extra_ns", Some(most.as_nanos() as f64)),
        Goal::ReportPerGib => ("ns_per_gib", None),
        Goal::AtMost(most) => ("time_ratio", Some(most)),
        Goal::Faster(least) => ("speedup", Some(least)),
        Goal::PeakAtMost(most) => ("peak_ratio", Some(most)),
        Goal::PeakUnder(bound) => ("peak_mb", Some(bound)),
        Goal::CoreUnder(bound) => ("percent_of_core", Some(bound)),
        Goal::BytesEachUnder(bound) => ("bytes_each", Some(bound)),
    };
    json!({
        "ours": verdict.ours,
        "beside": verdict.other,
        "measure": measure,
        "value": estimate(verdict.value),
        "target": target,
        "met": verdict.met(),
    })
}

fn estimate(Estimate { median, low, high }: Estimate) -> Value {
    json!({ "median": median, "low": low, "high": high })
}
