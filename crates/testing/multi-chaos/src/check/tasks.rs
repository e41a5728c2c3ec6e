//! One right outcome for each task, no task run twice, and one task lost to a death at most.

use super::{Delivery, KILLED, Verdict};
use crate::board::Marks;
use crate::item::{End, Item, Payload};
use crate::parcel;
use multi_proc::{ErrorKind, TaskError};
use std::collections::HashMap;

/// A task's result, without its bulk.
#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    Value {
        key: u64,
        len: usize,
    },
    Torn,
    /// Its workers were killed as they started, too often in a row.
    KilledAtStart,
    /// Its caller did not wait for it.
    Dropped,
    /// Its stream was cut short before it.
    Unread,
    Error(ErrorKind, String),
}

impl Fate {
    pub fn of(result: Result<Payload, TaskError>) -> Self {
        match result {
            Ok(value) if value.is_whole() => Self::Value {
                key: value.key,
                len: value.bytes.len(),
            },
            Ok(_) => Self::Torn,
            Err(error) if Self::is_killed_at_start(&error) => Self::KilledAtStart,
            Err(error) => Self::Error(error.kind(), error.to_string()),
        }
    }

    pub fn is_killed_at_start(error: &TaskError) -> bool {
        error.kind() == ErrorKind::NotStarted && error.to_string().contains("SIGKILL")
    }
}

/// What one group, map or caller was given, and what it gave back.
pub struct Account {
    pub items: Vec<Item>,
    /// Each with the index of its item.
    pub outcomes: Vec<(usize, Fate)>,
    pub delivery: Delivery,
    pub may_cancel: bool,
    pub may_time_out: bool,
    pub may_be_refused: bool,
    pub may_overload: bool,
}

/// The library gives up on starting workers only after this many have died.
const FALSE_STARTS: u64 = 3;

impl Account {
    /// Whether `fate` can be the end of `item`, which was or was not `started`.
    fn allows(&self, item: &Item, started: bool, fate: &Fate, sigkills: u64) -> bool {
        let (end, text) = match *fate {
            Fate::Value { key, len } if (key, len) == (item.key, item.len) => (End::Value, None),
            Fate::Value { .. } | Fate::Torn => return false,
            Fate::KilledAtStart => {
                return !started && (sigkills >= FALSE_STARTS || self.may_be_refused);
            }
            Fate::Dropped => return true,
            Fate::Unread => return !started,
            Fate::Error(kind, ref text) => match kind {
                KILLED => return true,
                ErrorKind::Cancelled => return self.may_cancel,
                ErrorKind::TimedOut => return self.may_time_out,
                ErrorKind::NotStarted => return !started && self.may_be_refused,
                ErrorKind::Overloaded => return !started && self.may_overload,
                ErrorKind::Codec if text.contains(parcel::SPOILT) => {
                    return started && parcel::is_spoilt(item.key);
                }
                ErrorKind::Codec => return parcel::is_sent(item.key) && self.may_be_refused,
                ErrorKind::Failed => (End::Error, Some(text)),
                ErrorKind::Panicked => (End::Panic, Some(text)),
                ErrorKind::Crashed { signal } => (End::Signal(signal), None),
                ErrorKind::Exited { code } => (End::Exit(code), None),
                _ => return false,
            },
        };
        started && end == item.end && text.is_none_or(|text| text.contains(&item.complaint()))
    }
}

/// Judges a round in which at most `sigkills` workers were killed. `marks` are by cell.
pub fn tasks(accounts: &[Account], marks: &[Marks], sigkills: u64) -> Verdict {
    let mut verdict = Verdict::default();
    // The item that each dead worker has cost.
    let mut costs = HashMap::new();
    for account in accounts {
        let mut counts = vec![0; account.items.len()];
        for (index, fate) in &account.fates(&mut verdict) {
            let Some(item) = account.items.get(*index) else {
                verdict.require(false, || format!("there is no task {index} for {fate:?}"));
                continue;
            };
            counts[*index] += 1;
            let Marks { times, worker } = marks[item.cell];
            verdict.require(account.allows(item, times > 0, fate, sigkills), || {
                format!("wrong outcome {fate:?} for {item:?}, with {times} runs")
            });
            let count = match fate {
                Fate::Error(KILLED, _) => &mut verdict.kills,
                Fate::Error(ErrorKind::Crashed { .. } | ErrorKind::Exited { .. }, _) => {
                    &mut verdict.crashes
                }
                Fate::Error(ErrorKind::Cancelled | ErrorKind::TimedOut, _) | Fate::Dropped => {
                    verdict.cancelled += 1;
                    continue;
                }
                _ => continue,
            };
            *count += 1;
            if times > 0
                && let Some(other) = costs.insert(worker, item.cell)
            {
                let cell = item.cell;
                verdict.require(false, || format!("one death cost items {other} and {cell}"));
            }
        }
        for (item, count) in account.items.iter().zip(counts) {
            let times = marks[item.cell].times;
            verdict.require(count == 1, || format!("{count} outcomes for {item:?}"));
            verdict.require(times <= 1, || format!("{times} runs of {item:?}"));
            verdict.tasks += 1;
        }
    }
    verdict.require_a_sigkill_for_each_kill(sigkills);
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three items: one has a value, one crashes, and one is killed.
    struct Round {
        account: Account,
        marks: [Marks; 3],
        sigkills: u64,
    }

    fn error(kind: ErrorKind) -> Fate {
        Fate::Error(kind, String::new())
    }

    fn judge(change: impl FnOnce(&mut Round)) -> Verdict {
        let item = |(cell, end)| Item {
            cell,
            key: 7,
            len: 5,
            micros: 0,
            end,
        };
        let ends = [End::Value, End::Exit(3), End::Error];
        let fates = [
            Fate::of(Ok(Payload::new(7, 5))),
            error(ErrorKind::Exited { code: 3 }),
            error(KILLED),
        ];
        let mut round = Round {
            account: Account {
                items: ends.into_iter().enumerate().map(item).collect(),
                outcomes: fates.into_iter().enumerate().collect(),
                may_cancel: false,
                may_time_out: false,
                may_be_refused: false,
                may_overload: false,
                delivery: Delivery::Every,
            },
            marks: [1, 1, 2].map(|worker| Marks { times: 1, worker }),
            sigkills: 1,
        };
        change(&mut round);
        tasks(&[round.account], &round.marks, round.sigkills)
    }

    #[test]
    fn a_sound_round_passes_and_is_counted() {
        let verdict = judge(|_| {});
        assert_eq!(verdict.violations, [""; 0]);
        assert_eq!((verdict.tasks, verdict.crashes, verdict.kills), (3, 1, 1));
    }

    #[test]
    fn a_missing_repeated_or_stray_outcome_is_caught() {
        let value = || Fate::Value { key: 7, len: 5 };
        judge(|it| it.account.outcomes.truncate(2)).assert_only("0 outcomes");
        judge(|it| it.account.outcomes.push((0, value()))).assert_only("2 outcomes");
        judge(|it| it.account.outcomes.push((3, value()))).assert_only("no task 3");
    }

    #[test]
    fn an_outcome_without_a_cause_is_caught() {
        let mut torn = Payload::new(7, 5);
        torn.bytes[0] ^= 1;
        let wrong = [
            (0, Fate::of(Ok(torn))),
            (0, Fate::of(Ok(Payload::new(8, 5)))),
            (0, Fate::of(Ok(Payload::new(7, 4)))),
            (0, error(ErrorKind::Cancelled)),
            (0, error(ErrorKind::TimedOut)),
            (0, error(ErrorKind::Codec)),
            (0, error(ErrorKind::NotStarted)),
            (0, Fate::Unread),
            (1, Fate::Value { key: 7, len: 5 }),
            (1, error(ErrorKind::Exited { code: 0 })),
            (2, error(ErrorKind::Failed)),
        ];
        for (index, fate) in wrong {
            judge(|it| it.account.outcomes[index].1 = fate).assert_only("wrong outcome");
        }
        judge(|it| it.marks[0].times = 0).assert_only("wrong outcome");
    }

    #[test]
    fn a_task_is_turned_away_only_unstarted_and_after_several_kills() {
        let turn_away = |times, sigkills| {
            judge(|it| {
                it.account.outcomes[0].1 = Fate::KilledAtStart;
                (it.marks[0].times, it.sigkills) = (times, sigkills);
            })
        };
        assert!(turn_away(0, 9).violations.is_empty());
        turn_away(1, 9).assert_only("wrong outcome");
        turn_away(0, 1).assert_only("wrong outcome");
    }

    #[test]
    fn a_refusal_or_a_full_queue_excuses_only_a_task_that_never_ran() {
        for kind in [ErrorKind::NotStarted, ErrorKind::Overloaded] {
            let turn_away = |times, has_cause| {
                judge(|it| {
                    (it.account.outcomes[0].1, it.marks[0].times) = (error(kind), times);
                    (it.account.may_be_refused, it.account.may_overload) = (has_cause, has_cause);
                })
            };
            assert!(turn_away(0, true).violations.is_empty());
            turn_away(1, true).assert_only("wrong outcome");
            turn_away(0, false).assert_only("wrong outcome");
        }
    }

    #[test]
    fn a_stream_keeps_its_order_and_says_when_it_is_cut_short() {
        let stream = |ordered, most, change: fn(&mut Round)| {
            judge(|it| {
                it.account.delivery = Delivery::Stream { ordered, most };
                change(it);
            })
        };
        let swap = |it: &mut Round| it.account.outcomes.swap(0, 1);
        assert!(stream(false, None, swap).violations.is_empty());
        stream(true, None, swap).assert_only("out of order");

        let truncate = |it: &mut Round| it.account.outcomes.truncate(2);
        assert!(stream(true, Some(2), truncate).violations.is_empty());
        stream(true, None, truncate).assert_only("0 outcomes");

        fn cut(it: &mut Round) {
            it.account.may_cancel = true;
            it.account.outcomes.truncate(1);
            it.account.outcomes.push((1, error(ErrorKind::Cancelled)));
        }
        stream(true, None, cut).assert_only("wrong outcome Unread");
        let unread = stream(true, None, |it| {
            cut(it);
            it.marks[2].times = 0;
        });
        assert!(unread.violations.is_empty());

        let past_the_end = |it: &mut Round| {
            it.account.outcomes.push((3, error(ErrorKind::Cancelled)));
        };
        stream(true, None, past_the_end).assert_only("no task 3");
    }

    #[test]
    fn a_second_run_is_caught() {
        judge(|it| it.marks[0].times = 2).assert_only("2 runs");
    }

    #[test]
    fn a_death_that_costs_two_items_is_caught() {
        judge(|it| it.marks[2].worker = 1).assert_only("one death cost items 1 and 2");
        let unstarted = judge(|it| {
            it.account.outcomes[0].1 = error(KILLED);
            it.marks[0] = Marks::default();
        });
        unstarted.assert_only("2 tasks were lost to 1 SIGKILLs");
    }
}
