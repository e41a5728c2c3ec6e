//! `map` on forked workers, which find their items in their snapshot.

use super::Processes;
use super::forker::Forker;
use crate::child::Call;
use crate::squad::{Hire, Job, Member, Next, Skip, Work, decode, run_map};
use multi_core::backend::{Label, Report, Setback, attempt, is_endless};
use multi_core::{Context, Outcome};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::marker::PhantomData;
use std::time::{Duration, Instant};

/// How much input is read for one set of workers, unless all is.
const STRETCH: usize = 1 << 18;
const STRETCH_TIME: Duration = Duration::from_millis(250);

/// With `whole`, the input is read to its end before anything runs, unless it is cancelled.
pub(super) fn run<I, T: Serialize + DeserializeOwned>(
    backend: &Processes,
    mut input: impl Iterator<Item = I>,
    whole: bool,
    f: impl Fn(&Context, I) -> anyhow::Result<T>,
    each: impl FnMut(Outcome<T>),
) {
    // Declared first, so that a panic ends the workers before it drops their items.
    let mut items = Vec::new();
    let forker = Forker::new(backend, false);
    let context = forker.owner.roll().judge().context();
    let mut stretch = Stretch {
        forker: &forker,
        items: &mut items,
        first: 0,
        offered: 0,
        f,
        each,
        value: PhantomData,
    };
    let mut more = true;
    while more && !(context.is_cancelled() && is_endless(&input)) {
        let began = Instant::now();
        loop {
            let len = stretch.items.len();
            // A quick input is not slowed by a look at the clock for each item.
            let look = len > 0 && (len < 1024 || len.is_multiple_of(64));
            if !whole && (len == STRETCH || (look && began.elapsed() > STRETCH_TIME)) {
                break;
            }
            let Some(item) = input.next() else {
                more = false;
                break;
            };
            stretch.items.push(Some(item));
        }
        run_map(&forker.owner, backend.config.map_limit(), &mut stretch);
        (stretch.first, stretch.offered) = (stretch.first + stretch.items.len(), 0);
        stretch.items.clear();
    }
}

struct Stretch<'a, I, T, F, E> {
    forker: &'a Forker,
    /// The parent drops its copy of an item when the outcome is in.
    items: &'a mut Vec<Option<I>>,
    /// The index of `items[0]` in the whole input.
    first: usize,
    offered: usize,
    f: F,
    each: E,
    value: PhantomData<T>,
}

impl<I, T, F, E> Work for Stretch<'_, I, T, F, E>
where
    T: Serialize + DeserializeOwned,
    F: Fn(&Context, I) -> anyhow::Result<T>,
    E: FnMut(Outcome<T>),
{
    fn at_hand(&self) -> usize {
        usize::MAX
    }

    fn next(&mut self, skip: Option<Skip<'_>>) -> Next {
        if self.offered == self.items.len() {
            return Next::End;
        }
        let label = Label::unnamed(self.first + self.offered);
        self.offered += 1;
        match skip {
            Some(skip) => Next::Report(label.clone(), skip(&label)),
            None => Next::Job(Job {
                label,
                argument: Vec::new(),
            }),
        }
    }

    fn hire(&mut self, _: bool) -> Hire {
        let run = |call: Call<'_>| {
            let item = self.items[call.index - self.first]
                .take()
                .expect("an item is claimed once");
            call.answer(|context| (self.f)(context, item))
        };
        self.forker
            .fork(run)
            .map_or_else(Hire::Refused, |worker| Hire::Member(Member::hired(worker)))
    }

    fn deliver(&mut self, label: Label, mut report: Report<Vec<u8>>) {
        let judge = self.forker.owner.roll().judge();
        let copy = self.items[label.index - self.first].take();
        if let (Err(panic), Ok(_) | Err(Setback::Skipped)) = (attempt(|| drop(copy)), &report) {
            report = Err(judge.failed(&label, panic));
        }
        let result =
            decode(judge, &label, report).map_err(|setback| judge.explain(&label, setback));
        (self.each)(label.outcome(result));
    }
}
