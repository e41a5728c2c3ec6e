//! The outcomes that a group holds, and what `wait` makes of them.

use super::judge::{Judge, Report, Setback};
use super::range_set::RangeSet;
use crate::error::{ErrorKind, Errors, Failure, Label, TaskError, errors_from, task_error};
use crate::outcome::Outcome;
use crate::rules::Verdict;
use multi_runtime::discard_each;
use std::collections::VecDeque;
use std::{fmt, mem};

/// Past this backlog, outcomes that are nothing but an index are kept as ranges.
const EXACT_BACKLOG: usize = 4096;

/// The outcomes of a group that nobody has taken yet.
pub struct Outcomes<T> {
    /// In the order of arrival.
    log: VecDeque<Entry<T>>,
    /// Values of a zero-sized type, which take no memory, and their indexes.
    units: (Vec<T>, RangeSet),
    skipped: RangeSet,
    /// Every task that ever had an outcome.
    ended: RangeSet,
}

/// The common cases are kept small, and take no allocation.
enum Entry<T> {
    Value(usize, T),
    Error(TaskError),
    Other(Box<(Label, Report<T>)>),
}

impl<T> Entry<T> {
    fn open(self) -> (Label, Report<T>) {
        match self {
            Self::Value(index, value) => (Label::unnamed(index), Ok(value)),
            Self::Error(error) => (error.label().clone(), Err(Setback::Error(error))),
            Self::Other(other) => *other,
        }
    }
}

impl<T> Outcomes<T> {
    /// Stores the report of the task `label`.
    #[inline]
    pub fn store(&mut self, label: &Label, report: Report<T>) {
        self.ended.insert(label.index);
        let unnamed = label.name.is_none();
        let fold = unnamed && self.log.len() >= EXACT_BACKLOG;
        match report {
            Ok(unit) if fold && size_of::<T>() == 0 => {
                self.units.0.push(unit);
                self.units.1.insert(label.index);
            }
            Err(Setback::Skipped) if fold => self.skipped.insert(label.index),
            Ok(value) if unnamed => self.log.push_back(Entry::Value(label.index, value)),
            Err(Setback::Error(error)) if error.label() == label => {
                self.log.push_back(Entry::Error(error));
            }
            report => self
                .log
                .push_back(Entry::Other(Box::new((label.clone(), report)))),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.log.is_empty() && self.units.0.is_empty() && self.skipped.ranges().next().is_none()
    }

    pub(crate) fn take(&mut self, judge: &Judge) -> Option<Outcome<T>> {
        let (label, report) = match self.log.pop_front() {
            Some(entry) => entry.open(),
            None => match self.units.0.pop() {
                Some(unit) => (Label::unnamed(self.units.1.pop_first()?), Ok(unit)),
                None => (
                    Label::unnamed(self.skipped.pop_first()?),
                    Err(Setback::Skipped),
                ),
            },
        };
        let result = report.map_err(|setback| judge.explain(&label, setback));
        Some(label.outcome(result))
    }

    /// Which of the first `started` tasks have had no outcome.
    pub(crate) fn missing(&self, started: usize) -> Vec<usize> {
        self.ended.missing(started)
    }

    /// What `wait` returns. `body` is the error of the scope's body.
    pub(crate) fn report(
        mut self,
        judge: &Judge,
        body: Option<TaskError>,
    ) -> Result<Vec<T>, Errors> {
        let mut values = Vec::with_capacity(self.log.len());
        let mut failures = Vec::new();
        let mut cancelled: usize = self.skipped.ranges().map(|range| range.len()).sum();
        let mut first_cancelled = None;
        let mut detailed = None;
        for entry in mem::take(&mut self.log) {
            match entry.open() {
                (label, Ok(value)) => values.push((label.index, value)),
                (_, Err(Setback::Error(error))) if !error.failure().gave_up() => {
                    failures.push(error)
                }
                (label, Err(setback)) => {
                    cancelled += 1;
                    first_cancelled.get_or_insert(label);
                    if let (None, Setback::Error(error)) = (&detailed, setback) {
                        detailed = Some(error).filter(|it| judge.adds_to_cause(it));
                    }
                }
            }
        }
        let folded = || {
            self.skipped
                .ranges()
                .next()
                .map(|range| Label::unnamed(range.start))
        };
        let body_gave_up = body.as_ref().filter(|error| error.failure().gave_up());
        let cut_short = first_cancelled
            .or_else(folded)
            .or(body_gave_up.map(|it| it.label().clone()));
        let detailed = detailed.or(body_gave_up.filter(|it| judge.adds_to_cause(it)).cloned());
        let body = body.filter(|error| !error.failure().gave_up());

        let verdict = judge.verdict();
        if verdict == Verdict::Met && body.is_none() {
            failures.clear();
        } else {
            failures.extend(body);
            failures.sort_by_key(TaskError::order);
            if failures.is_empty() {
                failures.extend(detailed.or_else(|| sole_cause(judge, verdict, cut_short)));
            }
        }
        if let Some(errors) = errors_from(failures, cancelled) {
            discard_each(values);
            return Err(errors);
        }

        // They arrive nearly sorted, which this sort is quick on.
        values.sort_by_key(|&(index, _)| index);
        let mut values: Vec<T> = values.into_iter().map(|(_, value)| value).collect();
        // Zero-sized values are all alike, so their order means nothing.
        values.append(&mut self.units.0);
        Ok(values)
    }
}

/// Why a group that holds no failure is not `Ok`, if it is not.
fn sole_cause(judge: &Judge, verdict: Verdict, cut_short: Option<Label>) -> Option<TaskError> {
    match (cut_short, verdict) {
        (Some(label), _) => Some(judge.cut_short(&label)),
        (None, Verdict::Missed { .. }) if judge.context().is_cancelled() => {
            Some(judge.cut_short(&Label::NONE))
        }
        (None, Verdict::Missed { successes, needed }) => {
            let message =
                format!("the group needed {needed} of its tasks to succeed, and {successes} did");
            Some(task_error(
                Label::NONE,
                Failure::text(ErrorKind::Failed, message),
            ))
        }
        (None, _) => None,
    }
}

impl<T> Default for Outcomes<T> {
    fn default() -> Self {
        Self {
            log: VecDeque::new(),
            units: Default::default(),
            skipped: RangeSet::default(),
            ended: RangeSet::default(),
        }
    }
}

impl<T> Drop for Outcomes<T> {
    fn drop(&mut self) {
        discard_each(self.log.drain(..));
        if mem::needs_drop::<T>() {
            discard_each(self.units.0.drain(..));
        }
    }
}

impl<T> fmt::Debug for Outcomes<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcomes").finish_non_exhaustive()
    }
}
