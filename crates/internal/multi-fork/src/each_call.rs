//! `fork_each_call`: a pool's worker runs each job in a fork of itself, and passes the reply on.

use crate::{ForkOptions, Forker};
use multi_core::backend::{Failure, attempt};
use multi_link::credit::Credit;
use multi_link::{Ending, Interest, JobHead, Message, Options};
use multi_os::{clock, descendants};
use multi_runtime::ClosedGate;
use multi_supervisor::{Client, Mode, TICK};
use multi_worker::{Answer, Assignment, NoValue, RunningJob};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// More than the library allocates between a worker and the task in its fork.
const OWN_BUFFERS: usize = 1 << 20;

fn forker(options: Options, fork_options: ForkOptions) -> Forker {
    let mut forker = Forker::new(Arc::new(options), fork_options);
    forker.advice = "`fork_each_call` needs a worker with one thread, so start none before \
        `multi_proc::init()`, in `on_start` or in the state, or leave the option out";
    forker
}

pub(crate) fn close_gate() -> Result<ClosedGate, Failure> {
    forker(Options::default(), ForkOptions::default()).close_gate()
}

/// Fails unless this process could fork now.
pub fn check_can_fork() -> Result<(), Failure> {
    close_gate().map(drop)
}

/// What a fork of a confined worker calls to give up the right to fork.
pub type Confine = Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync>;

/// Answers `job` with what `run` does in a fork, and blocks until that is gone. `options` are the
/// pool's.
///
/// # Safety
///
/// Unless it `has_state`, all that `run` uses must be fit to move to another thread.
pub unsafe fn answer_in_fork(
    options: &Options,
    has_state: bool,
    confine: Option<Confine>,
    job: &mut RunningJob<'_>,
    mut run: impl FnMut(&mut RunningJob<'_>) -> Answer,
) -> Answer {
    let left = Duration::from_nanos(job.own_deadline.saturating_sub(clock::now()));
    let options = Options {
        task_timeout: options.task_timeout.map(|_| left),
        // These are for the worker alone.
        capture_output: None,
        fork_each_call: false,
        idle_timeout: None,
        recycle_above: None,
        ..options.clone()
    };
    let confine = confine.map(|confine| -> Confine {
        // SAFETY: the fork has a port of its own, and never returns to the frames that hold this one.
        let let_go = unsafe { job.port.how_to_let_go() };
        let argument = job.argument.body.len() + job.argument.extras().bulk.len();
        Arc::new(move || {
            multi_worker::add_to_estimate(argument + OWN_BUFFERS);
            let_go()?;
            confine()
        })
    });
    let fork_options = ForkOptions {
        confine,
        keeps_handlers: true,
        stays_on_thread: has_state,
        shares_output: true,
        ..ForkOptions::default()
    };
    let mut forker = forker(options, fork_options);
    forker.passes_descriptors = true;
    let client = forker.open(Mode::OneTask)?;
    // The argument is in the snapshot.
    let (number, head) = (
        job.number,
        JobHead {
            fetch: false,
            ..*job.head
        },
    );
    let run = &mut |inner: &mut RunningJob<'_>| {
        std::mem::swap(inner.argument, job.argument);
        let answer = attempt(|| run(inner));
        let had_children = descendants::may_have_any();
        (job.port.header.fork_had_children).store(had_children.into(), Relaxed);
        answer?
    };
    client.submit_forked(number, &mut |slot| {
        // SAFETY: the caller vouches for `run`.
        Ok((
            unsafe { forker.fork(&client, slot, Assignment::One(number, head), run) }?,
            head,
        ))
    })?;
    // Or a pipe that the task closes would stay open here.
    *job.argument = Message::default();
    relay_until_gone(&client, job);
    let mut replies = Vec::new();
    client.take_replies(&mut replies);
    match replies.swap_remove(0).ending {
        Ending::Sent(tag, message) => job.relay(tag, message),
        ending => {
            let (tag, failure) = ending.into_failure(&forker.options);
            Err(NoValue::Failure(tag, failure))
        }
    }
}

/// Blocks until the fork is gone, and passes on what it streams. No thread is started for this: each
/// wait keeps the fork's deadline, and the loop looks for a cancellation.
fn relay_until_gone(client: &Client, job: &mut RunningJob<'_>) {
    let (mut streamed, mut credit) = (VecDeque::new(), None::<Credit>);
    job.begin_streaming();
    loop {
        // The fork gets only the credit that this worker gets, so its replies never wait here.
        let mut until = clock::now() + TICK;
        if !job.port.has_credit() {
            let is_cancelled = job.context.is_cancelled();
            let deadline = Instant::now() + Duration::from_nanos(TICK);
            (job.port).wait_for_credit(deadline, || job.context.is_cancelled() != is_cancelled);
            until = if job.port.has_credit() { until } else { 0 };
        }
        if let Some(credit) = &mut credit {
            credit.sum = job.port.look_at_taken();
            credit.give();
        }
        if job.context.cause().is_some_and(|it| !it.is_deadline()) {
            client.cancel(job.context);
        }
        let mut is_gone = false;
        client.wait(Interest::Replies, until, &mut |_| {
            is_gone = client.set().stats().workers == 0;
            client.take_streamed(&mut streamed, |new| credit = Some(new));
            is_gone || !streamed.is_empty()
        });
        streamed.drain(..).for_each(|reply| job.relay_reply(reply));
        if is_gone {
            return;
        }
    }
}
