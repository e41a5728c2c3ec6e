//! A row's results, and the three ways to show them.

pub mod json;
pub mod svg;
pub mod text;
mod verdict;

use crate::plan::{Contender, Goal, Row};
use crate::stats::Estimate;
use verdict::Verdict;

pub struct Measured<'a> {
    pub row: &'a Row,
    /// One for each of the row's contenders.
    pub samples: Vec<Samples>,
}

#[derive(Clone, Default)]
pub struct Samples {
    /// The time for one unit of work, in each turn.
    pub nanos: Vec<f64>,
    pub peak_bytes: u64,
    pub note: Option<String>,
}

impl Samples {
    fn time(&self) -> Estimate {
        Estimate::of(&self.nanos)
    }

    fn peak_mb(&self) -> f64 {
        self.peak_bytes as f64 / 1e6
    }
}

impl Measured<'_> {
    fn contenders(&self) -> impl Iterator<Item = (&Contender, &Samples)> {
        self.row.contenders.iter().zip(&self.samples)
    }

    fn verdicts(&self) -> impl Iterator<Item = Verdict<'_>> {
        let all = || {
            self.row
                .comparisons
                .iter()
                .map(|&it| Verdict::new(self, it))
        };
        let peer = all().find(|it| Some(it.ours) == self.row.or_as.as_deref());
        // In tenths, since it is printed as a target.
        let allowed = peer.map_or(0.0, |it| (it.value.median * 10.0).floor() / 10.0);
        all().map(move |mut verdict| {
            if let Goal::AtMost(most) = &mut verdict.goal {
                *most = most.max(allowed);
            }
            verdict
        })
    }
}

/// At least three significant digits.
fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}

fn duration(nanos: f64) -> String {
    let (scale, unit) = match nanos.abs() {
        ..999.5 => (1.0, "ns"),
        ..999.5e3 => (1e3, "µs"),
        ..999.5e6 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    format!("{} {unit}", figure(nanos / scale))
}

/// With commas between the thousands.
pub fn thousands(count: usize) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", thousands(count / 1000), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_has_three_digits_and_the_unit_that_fits() {
        let shown = [1.234, 99.96, 999.6, 45_678.0, 2.5e6, 61e9].map(duration);
        assert_eq!(
            shown,
            [
                "1.23 ns", "100 ns", "1.00 µs", "45.7 µs", "2.50 ms", "61.0 s"
            ]
        );
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!(
            [0, 999, 1000, 10_002_030].map(thousands),
            ["0", "999", "1,000", "10,002,030"]
        );
    }
}
