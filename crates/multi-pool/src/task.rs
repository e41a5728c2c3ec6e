//! The functions that a pool's worker is told to call, on both sides.
//!
//! Each passes as two names: its own, and that of a generic function which knows its types.

use crate::code;
use crate::reply_sender::{ReplySender, answer_streaming};
use multi_core::Context;
use multi_core::backend::Failure;
use multi_link::Message;
use multi_worker::{Answer, RunningJob, at_start};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::any::Any;

/// A worker's state. It is `()` in a plain pool.
pub(crate) type AnyState = Box<dyn Any>;
pub(crate) type Names = [usize; 2];

type TypedTask = unsafe fn(usize, &mut dyn Any, &mut RunningJob<'_>) -> Answer;
type TypedMake = unsafe fn(usize, Message) -> Result<AnyState, Failure>;

fn names(typed: *const (), function: *const ()) -> Result<Names, Failure> {
    Ok([code::name_of(typed)?, code::name_of(function)?])
}

#[inline]
pub(crate) fn plain<A, T>(task: fn(&Context, A) -> anyhow::Result<T>) -> Result<Names, Failure>
where
    A: Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    let typed: TypedTask = |name, _, job| {
        // SAFETY: this code is named only beside a task of this type.
        let task: fn(&Context, A) -> anyhow::Result<T> = unsafe { code::function(name) };
        let argument = job.argument()?;
        job.answer(|context| task(context, argument))
    };
    names(typed as _, task as _)
}

#[inline]
pub(crate) fn stateful<S: 'static, A, T>(
    task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
) -> Result<Names, Failure>
where
    A: Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    let typed: TypedTask = |name, state, job| {
        // SAFETY: this code is named only beside a task of this type.
        let task: fn(&Context, &mut S, A) -> anyhow::Result<T> = unsafe { code::function(name) };
        let (state, argument) = (downcast(state), job.argument()?);
        job.answer(|context| task(context, state, argument))
    };
    names(typed as _, task as _)
}

type Streaming<A, T> = fn(&Context, A, &mut ReplySender<T>) -> anyhow::Result<()>;
type StatefulStreaming<S, A, T> =
    fn(&Context, &mut S, A, &mut ReplySender<T>) -> anyhow::Result<()>;

pub(crate) fn streaming<A, T>(task: Streaming<A, T>) -> Result<Names, Failure>
where
    A: Serialize + DeserializeOwned,
{
    let typed: TypedTask = |name, _, job| {
        // SAFETY: this code is named only beside a task of this type.
        let task: Streaming<A, T> = unsafe { code::function(name) };
        let argument = job.argument()?;
        answer_streaming(job, |context, sender| task(context, argument, sender))
    };
    names(typed as _, task as _)
}

pub(crate) fn stateful_streaming<S: 'static, A, T>(
    task: StatefulStreaming<S, A, T>,
) -> Result<Names, Failure>
where
    A: Serialize + DeserializeOwned,
{
    let typed: TypedTask = |name, state, job| {
        // SAFETY: this code is named only beside a task of this type.
        let task: StatefulStreaming<S, A, T> = unsafe { code::function(name) };
        let (state, argument) = (downcast(state), job.argument()?);
        answer_streaming(job, |context, sender| {
            task(context, state, argument, sender)
        })
    };
    names(typed as _, task as _)
}

#[inline]
fn downcast<S: 'static>(state: &mut dyn Any) -> &mut S {
    let state = state.downcast_mut();
    state.expect("a pool is invariant in its state")
}

pub(crate) fn maker<S: 'static, A>(make: fn(A) -> anyhow::Result<S>) -> Result<Names, Failure>
where
    A: Serialize + DeserializeOwned,
{
    let typed: TypedMake = |name, mut argument| {
        // SAFETY: this code is named only beside a function of this type.
        let make: fn(A) -> anyhow::Result<S> = unsafe { code::function(name) };
        let argument = { argument.decode(true) }?;
        Ok(Box::new(at_start("making the worker's state", || {
            make(argument)
        })?))
    };
    names(typed as _, make as _)
}

/// Runs a job in a worker.
///
/// # Safety
///
/// Its names must come from a function of this module other than [`maker`], in a process of the same build.
#[inline]
pub(crate) unsafe fn run(state: &mut AnyState, job: &mut RunningJob<'_>) -> Answer {
    let [typed, task] = job.head.function;
    // SAFETY: the caller vouches for the names.
    unsafe { code::function::<TypedTask>(typed)(task, &mut **state, job) }
}

/// Makes a worker's state.
///
/// # Safety
///
/// The names must come from [`maker`], in a process of the same build.
pub(crate) unsafe fn make([typed, make]: Names, argument: Message) -> Result<AnyState, Failure> {
    // SAFETY: the caller vouches for the names.
    unsafe { code::function::<TypedMake>(typed)(make, argument) }
}
