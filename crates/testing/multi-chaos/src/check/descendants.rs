//! What a task has started ends if the task is cut short, and stays if the task has returned.

use super::{Fate, Verdict};
use multi_proc::ErrorKind;

/// Without a mark in a limit, a sweep may miss an orphan.
const MISSES_NONE: bool = cfg!(all(target_os = "linux", not(multi_portable)));

/// What became of a task that was to start a descendant.
#[derive(Clone, Copy, Debug)]
pub struct Family<'a> {
    pub cell: usize,
    /// Whether it has seen its descendant hidden, and has then come to its own end.
    pub has_returned: bool,
    pub fate: Option<&'a Fate>,
    pub descendant_lives: bool,
}

pub fn descendants(families: &[Family<'_>], verdict: &mut Verdict) {
    for &Family {
        cell,
        has_returned,
        fate,
        descendant_lives,
    } in families
    {
        let has_answered = matches!(
            fate,
            Some(Fate::Value { .. } | Fate::Error(ErrorKind::Failed | ErrorKind::Panicked, _))
        );
        verdict.require(has_returned || !descendant_lives || !MISSES_NONE, || {
            format!("the descendant of item {cell} is left behind, after {fate:?}")
        });
        verdict.require(descendant_lives || !(has_returned && has_answered), || {
            format!("a bystander was hit: the descendant of item {cell}, after {fate:?}")
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(has_returned: bool, fate: &Fate, descendant_lives: bool) -> Verdict {
        let (mut verdict, fate) = (Verdict::default(), Some(fate));
        let family = Family {
            cell: 0,
            has_returned,
            fate,
            descendant_lives,
        };
        descendants(&[family], &mut verdict);
        verdict
    }

    #[test]
    fn a_survivor_and_a_hit_bystander_are_each_seen() {
        let value = Fate::Value { key: 1, len: 1 };
        let killed = Fate::Error(super::super::KILLED, String::new());
        judge(true, &value, false).assert_only("a bystander was hit");
        if MISSES_NONE {
            judge(false, &killed, true).assert_only("is left behind");
        }
        for verdict in [
            judge(true, &value, true),
            judge(true, &killed, false),
            judge(false, &killed, false),
        ] {
            assert_eq!(verdict.violations, [""; 0]);
        }
    }
}
