//! Telling the stopping rules what the workers have done. Users' code runs here.

use super::Squad;
use super::job::{News, Reply};
use super::state::State;
use crate::link::Tag;
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Judge, Label, Report, Setback, Task, attempt};
use multi_runtime::{LockGuard, contain};
use multi_wire::{codec, relay};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::mem;

fn garbled() -> Failure {
    Failure::text(
        ErrorKind::Codec,
        "its error arrived garbled; its process has probably overwritten memory",
    )
}

impl Squad {
    /// Settles news until there is none. The caller must have set `settling`.
    pub(super) fn settle<'a>(&'a self, mut state: LockGuard<'a, State>) {
        let judge = self.roll.judge();
        while !state.news.is_empty() {
            let mut news = mem::take(&mut state.news);
            drop(state);
            news.sort_by_key(News::at);
            let (mut reports, mut gone) = (Vec::with_capacity(news.len()), Vec::new());
            for item in news {
                match item {
                    News::Reply { label, reply, .. } => {
                        let report = self.judge(&label, reply);
                        reports.push((label, report));
                    }
                    News::Gone { label, task } => gone.push((label, task)),
                }
            }
            state = self.state.lock();
            if state.depth == 0 {
                state.held.extend(
                    reports
                        .into_iter()
                        .map(|(label, report)| (label.index, report)),
                );
            } else {
                state.reports.append(&mut reports);
            }
            for (label, task) in gone {
                let report = state
                    .held
                    .remove(&label.index)
                    .unwrap_or(Err(Setback::Skipped));
                drop(state);
                self.end(label, report, task);
                state = self.state.lock();
            }
        }
        state.settling = false;
        if judge.heeds_errors() || judge.heeds_successes() {
            state
                .members
                .iter()
                .for_each(|member| member.worker.acknowledge());
        }
    }

    fn judge(&self, label: &Label, reply: Reply) -> Report<Vec<u8>> {
        let judge = self.roll.judge();
        Err(match reply {
            Reply::Sent(Tag::Value, bytes) => {
                judge.succeeded();
                return Ok(bytes);
            }
            Reply::Sent(tag @ (Tag::Error | Tag::LateError), bytes) => {
                match attempt(|| relay::read_error(&bytes, &self.options.carriers)) {
                    Ok(Some(error)) => judge.returned(label, error, tag == Tag::LateError),
                    Ok(None) => judge.failed(label, garbled()),
                    Err(panic) => judge.failed(label, panic),
                }
            }
            Reply::Killed { failure, late } => judge.stopped(label, failure, late),
            Reply::Skipped => judge.skipped(label, ()),
            other => judge.failed(label, self.failure(other)),
        })
    }

    /// The failure in a reply that is neither a value nor a returned error.
    pub(super) fn failure(&self, reply: Reply) -> Failure {
        match reply {
            Reply::Sent(_, bytes) => {
                let read =
                    || relay::read_failure(&bytes, &self.options.carriers).unwrap_or_else(garbled);
                attempt(read).unwrap_or_else(|panic| panic)
            }
            Reply::Lost(failure) | Reply::Killed { failure, .. } => failure,
            Reply::Skipped => garbled(),
        }
    }

    /// Drops the parent's copy of a group's task, and counts the task as ended.
    pub(super) fn end(&self, label: Label, mut report: Report<Vec<u8>>, task: Task<()>) {
        if let Err(panic) = attempt(|| drop(task))
            && !matches!(report, Err(Setback::Error(_)))
        {
            report = Err(self.roll.judge().failed(&label, panic));
        }
        let mut state = self.state.lock();
        // SAFETY: a label travels with its task, which has just been dropped.
        unsafe { self.roll.end(&label) };
        state.reports.push((label, report));
        state.ring();
        drop(state);
        self.roll.announce(true);
    }
}

/// Turns a value's bytes into the value.
pub(crate) fn decode<T: Serialize + DeserializeOwned>(
    judge: &Judge,
    label: &Label,
    report: Report<Vec<u8>>,
) -> Report<T> {
    let bytes = report?;
    let decoded = attempt(|| {
        codec::decode(&bytes).map_err(|error| Failure::new(ErrorKind::Codec, error.into()))
    });
    decoded
        .and_then(|result| result)
        .map_err(|failure| judge.failed(label, failure))
}

/// Drops what is left of a user's values where a panic must not go further.
pub(super) fn discard(value: impl Sized) {
    contain(|| drop(value));
}
