//! `fork_each_call`: a pool's worker runs each job in a fork of itself, and passes the reply on.

use super::forker::{self, Forker};
use crate::child::{Answer, Call, Jobs, Terms};
use crate::clock;
use crate::link::{JobHead, Listening, Tag};
use crate::set::{Job, TICK};
use multi_core::backend::Failure;
use std::time::Duration;

fn forker(terms: Terms) -> Forker {
    let mut forker = Forker::new(terms);
    forker.advice = "`fork_each_call` needs a worker with one thread, so start none before \
        `multi_proc::init()`, in `on_start` or in the state, or leave the option out";
    forker
}

/// Whether this process could fork now.
pub(crate) fn check() -> Result<(), Failure> {
    forker(Terms::default()).close_gate().map(drop)
}

/// Answers `call` with what `run` does in a fork, and blocks until that is gone.
///
/// # Safety
///
/// Unless it `has_state`, all that `run` uses must be fit to move to another thread.
pub(crate) unsafe fn answer_in_fork(
    terms: &Terms,
    has_state: bool,
    call: &mut Call<'_>,
    mut run: impl FnMut(&mut Call<'_>) -> Answer,
) -> Answer {
    let left = Duration::from_nanos(call.own_deadline.saturating_sub(clock::now()));
    let mut forker = forker(Terms {
        task_timeout: terms.task_timeout.map(|_| left),
        ..terms.clone()
    });
    forker.socket = call.port.socket().cloned();
    (forker.keeps_handlers, forker.stays_on_thread) = (true, has_state);
    let client = forker.open(None)?;
    // The argument is in the snapshot.
    let head = JobHead {
        fetch: false,
        ..*call.head
    };
    let jobs = Jobs::One(call.number, head);
    let run = &mut |inner: &mut Call<'_>| {
        std::mem::swap(inner.argument, call.argument);
        run(inner)
    };
    // SAFETY: the caller vouches for `run`.
    let newborn = unsafe { forker.fork(&client, (0, jobs), run) }?;
    let job = Job::from(head);
    client
        .set
        .with(|state| state.adopt(newborn, client.id(), call.number, job));
    client.listen(Listening::Replies);
    // No thread is started for this: the loop keeps the deadlines, and looks for a cancellation.
    while client.set.with(|state| (state.step(), state.size()).1) > 0 {
        forker::wait(&client, true, clock::now() + TICK, false);
        if call
            .context
            .cause()
            .is_some_and(|cause| !cause.is_deadline())
        {
            client.cancel_for(call.context);
        }
    }
    let mut replies = Vec::new();
    client.mailbox.take(&mut replies);
    let reply = replies
        .into_iter()
        .find(|it| it.tag != Tag::Exited)
        .expect("a job that has ended has a reply");
    call.relay(reply.tag, reply.message)
}
