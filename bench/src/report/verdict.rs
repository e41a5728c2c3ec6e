//! Whether a target is met.

use super::{Measured, duration, figure};
use crate::plan::{Comparison, Goal};
use crate::stats::Estimate;
use std::fmt;

pub struct Verdict<'a> {
    pub ours: &'a str,
    pub other: &'a str,
    pub goal: Goal,
    /// In the goal's own terms.
    pub value: Estimate,
}

impl<'a> Verdict<'a> {
    pub fn new(result: &'a Measured<'_>, Comparison { ours, other, goal }: Comparison) -> Self {
        let (a, b) = (&result.samples[ours], &result.samples[other]);
        let (ours, other) = (&result.row.contenders[ours], &result.row.contenders[other]);
        let value = match goal {
            Goal::Report | Goal::AtMost(_) => Estimate::of_ratios(&a.nanos, &b.nanos),
            Goal::Faster(_) => Estimate::of_ratios(&b.nanos, &a.nanos),
            Goal::PeakAtMost(_) => Estimate::of(&[a.peak_mb() / b.peak_mb()]),
            Goal::PeakUnder(_) => Estimate::of(&[a.peak_mb()]),
            Goal::CoreUnder(_) => {
                Estimate::of(&a.nanos.iter().map(|nanos| nanos / 1e7).collect::<Vec<_>>())
            }
            Goal::BytesEachUnder(_) => {
                let items = ours.items as f64 - other.items as f64;
                Estimate::of(&[(a.peak_bytes as f64 - b.peak_bytes as f64) / items])
            }
            Goal::ExtraAtMost(_) => {
                let pairs = a.nanos.iter().zip(&b.nanos);
                Estimate::of(&pairs.map(|(a, b)| a - b).collect::<Vec<_>>())
            }
            Goal::ReportPerGib => {
                let gib = ours.heap_gib as f64 - other.heap_gib as f64;
                let pairs = a.nanos.iter().zip(&b.nanos);
                Estimate::of(&pairs.map(|(a, b)| (a - b) / gib).collect::<Vec<_>>())
            }
        };
        Self {
            ours: &ours.name,
            other: &other.name,
            goal,
            value,
        }
    }

    /// `None` where there is no target.
    pub fn met(&self) -> Option<bool> {
        let value = self.value.median;
        match self.goal {
            Goal::Report | Goal::ReportPerGib => None,
            Goal::AtMost(most) | Goal::PeakAtMost(most) => Some(value <= most),
            Goal::PeakUnder(bound) | Goal::CoreUnder(bound) | Goal::BytesEachUnder(bound) => {
                Some(value < bound)
            }
            Goal::ExtraAtMost(most) => Some(value <= most.as_nanos() as f64),
            Goal::Faster(least) => Some(value >= least),
        }
    }
}

/// A ratio near 1 needs a further digit to be told from its target.
fn ratio(value: f64) -> String {
    if value < 2.0 {
        format!("{value:.3}")
    } else {
        figure(value)
    }
}

impl fmt::Display for Verdict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            ours, other, value, ..
        } = *self;
        let times = |value: Estimate| {
            let [median, low, high] = [value.median, value.low, value.high].map(ratio);
            format!("{median}x ({low} to {high})")
        };
        let (slower, faster) = ("the time of", "as fast as");
        match self.goal {
            Goal::Report if value.median < 0.5 => {
                write!(f, "{ours}: {} {faster} {other}", times(value.inverse()))
            }
            Goal::Report => write!(f, "{ours}: {} {slower} {other}", times(value)),
            Goal::ReportPerGib => {
                let time = duration(value.median);
                write!(f, "{ours}: {time} for each GiB more than {other}")
            }
            Goal::AtMost(most) => {
                let times = times(value);
                write!(
                    f,
                    "{ours}: {times} {slower} {other}; target at most {most}x"
                )
            }
            Goal::ExtraAtMost(most) => {
                let time = duration(value.median);
                write!(
                    f,
                    "{ours}: {time} more than {other}; target at most {most:?}"
                )
            }
            Goal::Faster(least) => {
                let times = times(value);
                write!(f, "{ours}: {times} {faster} {other}; target {least}x")
            }
            Goal::PeakAtMost(most) => {
                let times = figure(value.median);
                write!(
                    f,
                    "{ours}: {times}x the peak of {other}; target at most {most}x"
                )
            }
            Goal::PeakUnder(bound) => {
                let peak = figure(value.median);
                write!(f, "{ours}: peak {peak} MB; target under {bound} MB")
            }
            Goal::CoreUnder(bound) => {
                let share = value.median;
                write!(f, "{ours}: {share:.3}% of a core; target under {bound}%")
            }
            Goal::BytesEachUnder(bound) => {
                let bytes = figure(value.median);
                write!(f, "{ours}: {bytes} bytes each; target under {bound}")
            }
        }?;
        match self.met() {
            Some(true) => f.write_str(": met"),
            Some(false) => f.write_str(": MISSED"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{Contender, Per, Row};
    use crate::report::Samples;
    use crate::work::Count;

    /// Ours takes a quarter of the other's time and three times its memory, with 2 GiB less heap
    /// and two more items.
    fn judge(goal: Goal) -> String {
        let idle = |name| Contender::ours(name, |_, _| Ok(()), Count(1));
        let row =
            Row::new("row", Per::Sample, idle("a").resized(3)).beside(idle("b").with_heap(2), goal);
        let samples = |nanos: [f64; 3], peak_bytes| Samples {
            nanos: nanos.into(),
            peak_bytes,
            note: None,
        };
        let result = Measured {
            row: &row,
            samples: vec![
                samples([10.0, 20.0, 10.0], 60_000_000),
                samples([40.0, 40.0, 50.0], 20_000_000),
            ],
        };
        result.verdicts().next().unwrap().to_string()
    }

    #[test]
    fn each_kind_of_target_can_be_met_and_missed() {
        for (met, missed) in [
            (Goal::Faster(4.0), Goal::Faster(4.1)),
            (Goal::AtMost(0.25), Goal::AtMost(0.24)),
            (Goal::PeakAtMost(3.0), Goal::PeakAtMost(2.9)),
            (Goal::PeakUnder(61.0), Goal::PeakUnder(60.0)),
            (Goal::CoreUnder(1.1e-6), Goal::CoreUnder(0.9e-6)),
            (Goal::BytesEachUnder(2.1e7), Goal::BytesEachUnder(2e7)),
        ] {
            assert!(judge(met).ends_with(": met"), "{}", judge(met));
            assert!(judge(missed).ends_with(": MISSED"), "{}", judge(missed));
        }
    }

    #[test]
    fn extra_time_is_the_median_of_the_differences() {
        let verdict = judge(Goal::ExtraAtMost(std::time::Duration::ZERO));
        assert!(
            verdict.starts_with("a: -30") && verdict.ends_with(": met"),
            "{verdict}"
        );
    }

    #[test]
    fn a_target_can_give_way_to_a_peer_that_does_worse() {
        let idle = |name| Contender::ours(name, |_, _| Ok(()), Count(1));
        let row = Row::new("row", Per::Sample, idle("a")).beside(idle("b"), Goal::AtMost(12.0));
        let mut row = row.with(idle("peer")).compare("peer", "b", Goal::Report);
        row.or_as = Some("peer".into());
        for (ours, peer, met) in [(15.0, 16.0, true), (15.0, 14.0, false), (11.0, 5.0, true)] {
            let samples = [ours, 1.0, peer].map(|nanos| Samples {
                nanos: vec![nanos],
                ..Samples::default()
            });
            let result = Measured {
                row: &row,
                samples: samples.into(),
            };
            assert_eq!(result.verdicts().next().unwrap().met(), Some(met));
        }
    }

    #[test]
    fn a_comparison_without_a_target_gives_only_its_figure() {
        assert_eq!(judge(Goal::Report), "a: 4.00x (2.00 to 5.00) as fast as b");
        assert_eq!(
            judge(Goal::ReportPerGib),
            "a: 15.0 ns for each GiB more than b"
        );
    }
}
