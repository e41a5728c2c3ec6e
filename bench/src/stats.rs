//! Medians, which one slow sample cannot move.

/// A median, and the range that holds the true one 19 times in 20.
///
/// Fewer than six samples cannot give that much confidence; the range is then all of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub median: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// Panics if there are no samples.
    pub fn of(samples: &[f64]) -> Self {
        let mut sorted = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        let n = sorted.len();
        // How many samples fall below the true median is binomial, which is close to normal.
        let rank = (n as f64 + 1.0 - 1.96 * (n as f64).sqrt()) / 2.0;
        let outside = (rank as usize).saturating_sub(1);
        Self {
            median: sorted[(n - 1) / 2].midpoint(sorted[n / 2]),
            low: sorted[outside],
            high: sorted[n - 1 - outside],
        }
    }

    /// Divides samples that were taken in the same turn, so that drift cancels out.
    pub fn of_ratios(above: &[f64], below: &[f64]) -> Self {
        assert_eq!(above.len(), below.len(), "samples must come in pairs");
        let ratios: Vec<_> = above.iter().zip(below).map(|(a, b)| a / b).collect();
        Self::of(&ratios)
    }

    pub fn inverse(self) -> Self {
        Self {
            median: self.median.recip(),
            low: self.high.recip(),
            high: self.low.recip(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range_of_first(n: u32) -> (f64, f64) {
        let samples: Vec<_> = (1..=n).rev().map(f64::from).collect();
        let estimate = Estimate::of(&samples);
        (estimate.low, estimate.high)
    }

    #[test]
    fn the_median_is_the_middle_sample_or_between_the_middle_two() {
        assert_eq!(Estimate::of(&[7.0]).median, 7.0);
        assert_eq!(Estimate::of(&[900.0, 1.0, 3.0]).median, 3.0);
        assert_eq!(Estimate::of(&[4.0, 900.0, 1.0, 3.0]).median, 3.5);
    }

    #[test]
    fn the_range_has_the_ranks_of_the_exact_binomial_interval() {
        assert_eq!(range_of_first(10), (2.0, 9.0));
        assert_eq!(range_of_first(60), (22.0, 39.0));
        assert_eq!(range_of_first(100), (40.0, 61.0));
    }

    #[test]
    fn the_range_of_a_few_samples_is_all_of_them() {
        for n in 1..=6 {
            assert_eq!(range_of_first(n), (1.0, f64::from(n)));
        }
    }

    #[test]
    fn ratios_are_taken_within_each_turn() {
        // The machine slows down in the middle of the second turn. The medians' ratio would be 20.
        let ratio = Estimate::of_ratios(&[2.0, 20.0, 20.0], &[1.0, 1.0, 10.0]);
        assert_eq!(ratio.median, 2.0);
    }

    #[test]
    fn inverting_swaps_the_ends() {
        let inverse = Estimate::of(&[2.0, 4.0, 8.0]).inverse();
        assert_eq!(inverse, Estimate::of(&[0.125, 0.25, 0.5]));
    }
}
