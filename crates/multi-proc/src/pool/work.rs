//! A pool's calls and maps, on both sides.

use super::{Pool, code};
use crate::child::{Call, Trouble};
use crate::squad::{Hire, Job, Member, Next, Owner, Skip, Work, decode, run_map};
use multi_core::backend::{Failure, Label, Report, Setback, attempt, is_endless};
use multi_core::{Context, ErrorKind, Outcome};
use multi_wire::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::marker::PhantomData;

type Function<A, T> = fn(&Context, A) -> anyhow::Result<T>;
type Typed = unsafe fn(Call<'_>, usize) -> Result<(), Trouble>;

/// What comes before a job's argument: the names of the task, and of the code that knows its types.
#[derive(Clone, Copy)]
pub(super) struct Thunk([[u8; size_of::<usize>()]; 2]);

impl Thunk {
    const LEN: usize = size_of::<Self>();

    fn of<A: Serialize + DeserializeOwned, T: Serialize + DeserializeOwned>(
        task: Function<A, T>,
    ) -> Result<Self, Failure> {
        let typed: Typed = |call, name| {
            let argument = codec::decode::<A>(&call.argument[Self::LEN..])?;
            if call.argument.len() > 1 << 20 {
                *call.argument = Vec::new();
            }
            // SAFETY: `of` names a task of this type beside this code.
            let task: Function<A, T> = unsafe { code::function(name) };
            call.answer(|context| task(context, argument))
        };
        Ok(Self([
            code::name_of(typed as *const ())?.to_ne_bytes(),
            code::name_of(task as *const ())?.to_ne_bytes(),
        ]))
    }

    /// Runs a job in a worker.
    ///
    /// # Safety
    ///
    /// The argument must start with a thunk from a process of the same build.
    pub unsafe fn run(call: Call<'_>) -> Result<(), Trouble> {
        let [typed, task] = [0, 1].map(|at| usize::from_ne_bytes(call.argument.as_chunks().0[at]));
        // SAFETY: the caller vouches for the names.
        unsafe { code::function::<Typed>(typed)(call, task) }
    }
}

/// With `single` there is one item, which has no index, and whose caller does nothing but wait.
pub(super) fn run<A, T>(
    pool: &Pool,
    ctx: &Context,
    items: impl Iterator<Item = A>,
    task: Function<A, T>,
    single: bool,
    each: impl FnMut(Outcome<T>),
) where
    A: Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    let owner = pool.squad(Some(ctx));
    let supervised = if single { Ok(()) } else { owner.supervise() };
    let (thunk, refusal) = match supervised
        .and(pool.check_process())
        .and_then(|()| Thunk::of(task))
    {
        Ok(thunk) => (Some(thunk), None),
        Err(failure) => (None, Some(failure)),
    };
    let mut work = Items {
        pool,
        owner: &owner,
        items,
        read: 0,
        thunk,
        refusal,
        single,
        each,
        value: PhantomData,
    };
    run_map(
        &owner,
        if single { 1 } else { pool.launcher.workers },
        &mut work,
    );
}

struct Items<'a, I, T, E> {
    pool: &'a Pool,
    owner: &'a Owner,
    items: I,
    read: usize,
    thunk: Option<Thunk>,
    /// Why there is no thunk, and so no worker is to be had.
    refusal: Option<Failure>,
    single: bool,
    each: E,
    value: PhantomData<T>,
}

impl<I, T, E> Work for Items<'_, I, T, E>
where
    I: Iterator<Item: Serialize>,
    T: Serialize + DeserializeOwned,
    E: FnMut(Outcome<T>),
{
    fn at_hand(&self) -> usize {
        match self.items.size_hint() {
            // Finding the end does not block either.
            (least, Some(most)) if least == most => least.saturating_add(1),
            (least, _) => least,
        }
    }

    fn next(&mut self, skip: Option<Skip<'_>>) -> Next {
        let judge = self.owner.roll().judge();
        if skip.is_some() && judge.context().is_cancelled() && is_endless(&self.items) {
            return Next::End;
        }
        let Some(item) = self.items.next() else {
            return Next::End;
        };
        let label = if self.single {
            Label::NONE
        } else {
            Label::unnamed(self.read)
        };
        self.read += 1;
        let mut argument = Vec::with_capacity(2 * Thunk::LEN);
        self.thunk
            .inspect(|thunk| argument.extend_from_slice(thunk.0.as_flattened()));
        let wanted = skip.is_none();
        let encode = || {
            let item = item;
            if wanted {
                codec::encode(&item, &mut argument, usize::MAX)
            } else {
                Ok(())
            }
        };
        let report = match (attempt(encode), skip) {
            (_, Some(skip)) => skip(&label),
            (Ok(Ok(())), None) => return Next::Job(Job { label, argument }),
            (Ok(Err(error)), None) => {
                Err(judge.failed(&label, Failure::new(ErrorKind::Codec, error.into())))
            }
            (Err(panic), None) => Err(judge.failed(&label, panic)),
        };
        Next::Report(label, report)
    }

    fn hire(&mut self, wait: bool) -> Hire {
        if let Some(refusal) = self.refusal.take() {
            return Hire::Refused(refusal);
        }
        let roster = &self.pool.roster;
        let taken = if wait {
            roster.take(self.owner.roll().judge().context())
        } else {
            roster.try_take()
        };
        let Some((seat, worker)) = taken else {
            return Hire::Busy;
        };
        match worker.map_or_else(|| self.pool.launcher.launch(&seat), Ok) {
            Ok(worker) => Hire::Member(Member::lent(worker, seat)),
            Err(failure) => Hire::Refused(failure),
        }
    }

    fn deliver(&mut self, label: Label, report: Report<Vec<u8>>) {
        if self.single {
            // Decoding may call the pool, and no supervisor would free this worker for that.
            self.owner.give_back_all();
        }
        let judge = self.owner.roll().judge();
        let result = decode(judge, &label, report).map_err(|setback| match setback {
            // A call whose deadline passed while it stood in line has timed out.
            Setback::Skipped if self.single => judge.cut_short(&label),
            setback => judge.explain(&label, setback),
        });
        (self.each)(label.outcome(result));
    }
}
