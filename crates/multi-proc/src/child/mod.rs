//! What runs in a worker process, forked or started afresh.

mod lifeline;
mod limits;
mod port;
mod stdio;

pub(crate) use lifeline::{die_with_parent, lead_group};
pub(crate) use port::Port;
pub(crate) use stdio::{exit, flush, skip_exit_handlers};

use crate::clock::{self, Anchor, Moment};
use crate::link::{Head, Header, Tag};
use multi_core::backend::{Failure, Remote, attempt, cause_from_text, is_shared, remote_context};
use multi_core::{Cause, Context, ErrorKind};
use multi_runtime::{contain, generation};
use multi_wire::codec::{self, CodecError};
use multi_wire::relay::{self, Pack};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::panic::RefUnwindSafe;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A buffer that has grown past this is given back after its job.
const KEPT_BUFFER: usize = 1 << 20;

/// How a worker is to run its jobs.
#[derive(Debug)]
pub(crate) struct Terms {
    pub task_timeout: Option<Duration>,
    pub max_result_size: usize,
    pub memory_limit: Option<usize>,
    pub cpu_limit: Option<Duration>,
    pub packs: Vec<Pack>,
    /// Whether such a result can stop the group, so that the next job must wait for the verdict.
    pub heeds_successes: bool,
    pub heeds_errors: bool,
    pub one_job: bool,
}

/// One job, as the code that runs it sees it.
pub(crate) struct Call<'a> {
    pub index: usize,
    pub argument: &'a mut Vec<u8>,
    context: &'a Context,
    terms: &'a Terms,
    out: &'a mut Vec<u8>,
}

/// Why a job has no value.
pub(crate) enum Trouble {
    Returned(anyhow::Error),
    Failure(Failure),
}

impl From<CodecError> for Trouble {
    fn from(error: CodecError) -> Self {
        let error = match codec::is_too_large(&error) {
            true => anyhow::Error::new(error).context("the value is over `max_result_size`"),
            false => error.into(),
        };
        Self::Failure(Failure::new(ErrorKind::Codec, error))
    }
}

impl Call<'_> {
    /// Runs `task`, and encodes its value.
    pub fn answer<T: Serialize + DeserializeOwned>(
        self,
        task: impl FnOnce(&Context) -> anyhow::Result<T>,
    ) -> Result<(), Trouble> {
        let value = task(self.context).map_err(Trouble::Returned)?;
        let encoded = attempt(|| codec::encode(&value, self.out, self.terms.max_result_size));
        contain(|| drop(value));
        encoded.map_err(Trouble::Failure)??;
        // Only the group's owner can decode, and it may be busy. The rules must know now.
        if self.terms.heeds_errors || self.terms.heeds_successes {
            let copy: T = codec::decode(self.out)?;
            contain(|| drop(copy));
        }
        Ok(())
    }
}

/// Calls `set_up`, and then `run` for each job, until the parent has no more. It ends the process.
///
/// `set_up` is told to apply the limits by its argument, so that it can choose what they cover.
pub(crate) fn serve(
    port: Port,
    terms: &Terms,
    anchor: Anchor,
    set_up: impl FnOnce(&dyn Fn() -> Result<(), Failure>) -> Result<(), Failure>,
    run: impl FnMut(Call<'_>) -> Result<(), Trouble>,
) -> ! {
    // Nothing may unwind from here into frames that belong to the parent.
    let served = attempt(|| {
        let header = port.header();
        let cause = Box::leak(Box::new(|live| header.cause(live)));
        let mut server = Server {
            port,
            terms,
            anchor,
            cause,
            out: Vec::new(),
            generation: generation(),
        };
        match attempt(|| set_up(&|| limits::apply(terms))).and_then(|result| result) {
            Ok(()) => server.run(run),
            Err(failure) => server.fail(Tag::Refused, 0, &failure),
        }
        server.port.ring();
    });
    exit(if served.is_ok() { 0 } else { 101 })
}

struct Server<'a> {
    port: Port,
    terms: &'a Terms,
    anchor: Anchor,
    cause: &'static (dyn Fn(u32) -> Cause + Sync + RefUnwindSafe),
    out: Vec<u8>,
    generation: u32,
}

impl Server<'_> {
    fn run(&mut self, mut run: impl FnMut(Call<'_>) -> Result<(), Trouble>) {
        self.send(Tag::Ready, 0);
        let (mut argument, mut replies) = (Vec::new(), 0);
        while let Some((head, began)) = self.port.next_job(&mut argument) {
            let heeded = match self.run_job(head, began, &mut argument, &mut run) {
                true => self.terms.heeds_successes,
                false => self.terms.heeds_errors,
            };
            if self.terms.one_job {
                return;
            }
            replies += 1;
            if heeded {
                self.port.wait_until_judged(replies);
            }
            for buffer in [&mut argument, &mut self.out] {
                buffer.clear();
                buffer.shrink_to(KEPT_BUFFER);
            }
        }
    }

    /// Runs a job and replies. True if it had a value.
    fn run_job(
        &mut self,
        head: Head,
        began: Moment,
        argument: &mut Vec<u8>,
        run: &mut impl FnMut(Call<'_>) -> Result<(), Trouble>,
    ) -> bool {
        let (header, terms) = (self.port.header(), self.terms);
        let shared = header.orders.0.deadline.load(Relaxed);
        let own = terms
            .task_timeout
            .map_or(clock::NEVER, |timeout| clock::after(began, timeout));
        let remote = Remote {
            word: &header.job.0.cancel,
            live: Header::live(head.number),
            cause: self.cause,
        };
        let context = remote_context(remote, self.anchor.instant(own.min(shared)));
        if own <= began {
            context.cancel_with(cause_from_text("", true));
        }
        let call = Call {
            index: head.extra as usize,
            argument,
            context: &context,
            terms,
            out: &mut self.out,
        };
        let result = attempt(|| {
            limits::renew(terms).map_err(Trouble::Failure)?;
            run(call)
        });
        if generation() != self.generation {
            // The task forked, and this is its child.
            exit(0);
        }
        let late = || {
            own < shared
                && context
                    .cause()
                    .map_or_else(|| own <= clock::now(), |it| it.is_deadline())
        };
        let tag = match result.unwrap_or_else(|panic| Err(Trouble::Failure(panic))) {
            Ok(()) => Ok(Tag::Value),
            Err(Trouble::Failure(failure)) => Err(failure),
            Err(Trouble::Returned(error)) => attempt(|| {
                let tag = if late() { Tag::LateError } else { Tag::Error };
                relay::write_error(
                    &mut self.out,
                    &error,
                    &terms.packs,
                    tag.limit(terms.max_result_size),
                );
                contain(|| drop(error));
                tag
            }),
        };
        if !terms.one_job && is_shared(&context) {
            // The next job takes over its word.
            context.cancel();
        }
        contain(|| drop(context));
        match &tag {
            Ok(tag) => self.send(*tag, head.number),
            Err(failure) => self.fail(Tag::Failure, head.number, failure),
        }
        matches!(tag, Ok(Tag::Value))
    }

    fn fail(&mut self, tag: Tag, number: u64, failure: &Failure) {
        relay::write_failure(
            &mut self.out,
            failure,
            &self.terms.packs,
            tag.limit(self.terms.max_result_size),
        );
        self.send(tag, number);
    }

    fn send(&mut self, tag: Tag, number: u64) {
        // Before the reply, after which this process may be killed at any time.
        flush();
        self.port.send(tag, number, &self.out);
    }
}

/// Runs a user's `on_start`.
pub(crate) fn on_start(hook: impl FnOnce() -> anyhow::Result<()>) -> Result<(), Failure> {
    let error = match attempt(hook) {
        Ok(Ok(())) => return Ok(()),
        Ok(Err(error)) => error,
        Err(panic) => anyhow::anyhow!("{panic}"),
    };
    Err(Failure::new(
        ErrorKind::NotStarted,
        error.context("`on_start` failed"),
    ))
}
