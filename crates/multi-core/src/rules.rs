//! The stopping rules: when a group cancels itself, and whether it has succeeded.
//!
//! Nothing here knows of threads, processes, locks or clocks.

/// When a group cancels its context. Panics, crashes and time-outs count as errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Until {
    /// Never. The group is `Ok` if every task succeeds.
    #[default]
    AllDone,
    /// At the first error. The group is `Ok` if every task succeeds.
    FirstError,
    /// When any task ends. The group is `Ok` if that task succeeded, or if it had no tasks.
    FirstDone,
    /// At the first success. The group is `Ok` if there is one.
    FirstSuccess,
    /// Once enough tasks have succeeded, which is `Ok`, or too many have failed. The group also
    /// fails if all its tasks end short of the count.
    Quorum {
        /// How many tasks must succeed.
        successes: usize,
        /// How many may fail before that.
        allowed_errors: usize,
    },
}

/// How a task ended, as far as the rules care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Success,
    Error,
    /// It was skipped or stopped because the group had been cancelled.
    GaveUp,
}

/// What the rules say of a group whose tasks have all ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It is `Ok` if every outcome that it still holds is a value.
    NeedsEveryValue,
    /// It is `Ok`, whatever else happened.
    Met,
    /// It has failed, whatever else happened.
    Missed { successes: usize, needed: usize },
}

#[derive(Debug)]
pub(crate) struct Rules {
    until: Until,
    successes: usize,
    errors: usize,
    /// Set once, when the group stops: true if it had enough successes. What ends later changes nothing.
    met: Option<bool>,
}

impl Until {
    /// How many successes stop the group, if any number does.
    pub(crate) fn needed(self) -> Option<usize> {
        match self {
            Self::AllDone | Self::FirstError => None,
            Self::FirstDone | Self::FirstSuccess => Some(1),
            Self::Quorum { successes, .. } => Some(successes),
        }
    }

    /// How many errors it takes without stopping, if there is a bound.
    pub(crate) fn allowed_errors(self) -> Option<usize> {
        match self {
            Self::AllDone | Self::FirstSuccess => None,
            Self::FirstError | Self::FirstDone => Some(0),
            Self::Quorum { allowed_errors, .. } => Some(allowed_errors),
        }
    }
}

impl Rules {
    pub fn new(until: Until) -> Self {
        let met = (until.needed() == Some(0)).then_some(true);
        Self {
            until,
            successes: 0,
            errors: 0,
            met,
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.met.is_some()
    }

    /// Counts one task, and says whether it is the one that stops the group.
    pub fn count(&mut self, end: End) -> bool {
        if self.has_stopped() {
            return false;
        }
        self.met = match end {
            End::Success => {
                self.successes += 1;
                (Some(self.successes) == self.until.needed()).then_some(true)
            }
            End::Error => {
                self.errors += 1;
                let too_many = self
                    .until
                    .allowed_errors()
                    .is_some_and(|most| self.errors > most);
                too_many.then_some(false)
            }
            End::GaveUp => (self.until == Until::FirstDone).then_some(false),
        };
        self.has_stopped()
    }

    pub fn verdict(&self) -> Verdict {
        match (self.until.needed(), self.met) {
            (None, _) => Verdict::NeedsEveryValue,
            (_, Some(true)) => Verdict::Met,
            (_, None) if self.until == Until::FirstDone => Verdict::Met,
            (Some(needed), _) => Verdict::Missed {
                successes: self.successes,
                needed,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rules said again, from the whole list at once: where the group stops, and whether it is `Ok`.
    fn model(until: Until, ends: &[End]) -> (Option<usize>, bool) {
        let nth = |end, n: usize| (0..ends.len()).filter(|&at| ends[at] == end).nth(n);
        let all_good = ends.iter().all(|&end| end == End::Success);
        match until {
            Until::AllDone => (None, all_good),
            Until::FirstError => (nth(End::Error, 0), all_good),
            Until::FirstDone if ends.is_empty() => (None, true),
            Until::FirstDone => (Some(0), ends[0] == End::Success),
            Until::FirstSuccess => (nth(End::Success, 0), ends.contains(&End::Success)),
            Until::Quorum { successes: 0, .. } => (None, true),
            Until::Quorum {
                successes,
                allowed_errors,
            } => {
                let won = nth(End::Success, successes - 1);
                let stop = won.into_iter().chain(nth(End::Error, allowed_errors)).min();
                (stop, won.is_some() && stop == won)
            }
        }
    }

    #[test]
    fn random_orders_of_outcomes_agree_with_a_plain_model() {
        for seed in 0..50_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let quorum = Until::Quorum {
                successes: rng.usize(..5),
                allowed_errors: rng.usize(..4),
            };
            let choices = [
                Until::AllDone,
                Until::FirstError,
                Until::FirstDone,
                Until::FirstSuccess,
                quorum,
                quorum,
            ];
            let until = choices[rng.usize(..choices.len())];
            let kinds = [End::Success, End::Success, End::Error, End::GaveUp];
            let ends: Vec<_> = (0..rng.usize(..10))
                .map(|_| kinds[rng.usize(..4)])
                .collect();

            let mut rules = Rules::new(until);
            let stops: Vec<_> = (0..ends.len())
                .filter(|&at| rules.count(ends[at]))
                .collect();
            let ok = match rules.verdict() {
                Verdict::NeedsEveryValue => ends.iter().all(|&end| end == End::Success),
                verdict => verdict == Verdict::Met,
            };

            let (stop, expected) = model(until, &ends);
            assert_eq!(
                (stops, ok),
                (Vec::from_iter(stop), expected),
                "seed {seed}: {until:?} {ends:?}"
            );
        }
    }
}
