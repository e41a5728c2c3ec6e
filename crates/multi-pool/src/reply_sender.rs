//! A streaming task's end of its replies.

use multi_core::{Cancelled, Context};
use multi_runtime::generation;
use multi_wire::CodecError;
use multi_worker::{Answer, RunningJob};
use serde::Serialize;
use std::error::Error;
use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;

/// Sends a task's replies to its [`Replies`](crate::Replies). A task of
/// [`submit_streaming`](crate::Pool::submit_streaming) is lent one.
///
/// A thread that the task has started may use it too.
pub struct ReplySender<T> {
    /// It is valid for as long as this exists: see `answer_streaming`.
    job: NonNull<RunningJob<'static>>,
    generation: u32,
    /// Why a reply has not been sent.
    refusal: Option<Cancelled>,
    reply: PhantomData<fn(&T)>,
}

// SAFETY: it stands for a `&mut RunningJob`, which is `Send`, and uses that only through `&mut self`.
unsafe impl<T> Send for ReplySender<T> where for<'a> RunningJob<'a>: Send {}
// SAFETY: a shared reference to it reaches nothing.
unsafe impl<T> Sync for ReplySender<T> {}

/// The error of [`ReplySender::send`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ReplyError {
    /// The task's context has ended, perhaps because the replies were dropped. A task that returns
    /// this has given up, as with [`Cancelled`] itself.
    Cancelled(Cancelled),
    /// The reply cannot be encoded, or is over `max_result_size`. Later ones can still be sent.
    Codec(CodecError),
    /// The caller is a process that the task has forked.
    Forked,
}

impl<T: Serialize> ReplySender<T> {
    /// Sends `reply`. It blocks while the reader is over about 128 KiB behind.
    ///
    /// It also blocks while the reader has not taken an earlier reply that has descriptors. Once the context
    /// has ended, the call has failed even if the task ignores the error.
    ///
    /// # Errors
    ///
    /// See [`ReplyError`]. Nothing of the reply arrives then.
    #[inline]
    pub fn send(&mut self, reply: &T) -> Result<(), ReplyError> {
        if self.generation != generation() {
            return Err(ReplyError::Forked);
        }
        // SAFETY: the job outlives this value, and nothing else uses it meanwhile.
        let job = unsafe { self.job.as_mut() };
        if let Err(cancelled) = job.wait_to_send() {
            self.refusal = Some(cancelled.clone());
            return Err(ReplyError::Cancelled(cancelled));
        }
        job.send_reply(reply).map_err(ReplyError::Codec)
    }
}

/// Runs a streaming `task`, and answers `job` with its end.
#[inline]
pub(crate) fn answer_streaming<T>(
    job: &mut RunningJob<'_>,
    task: impl FnOnce(&Context, &mut ReplySender<T>) -> anyhow::Result<()>,
) -> Answer {
    job.begin_streaming();
    let context = job.context;
    // The task cannot move it out of this frame. It has no way to make a second to swap it with, and
    // a process runs one such task at a time.
    let mut sender = ReplySender {
        job: NonNull::from(&mut *job).cast(),
        generation: generation(),
        refusal: None,
        reply: PhantomData,
    };
    let result = task(context, &mut sender);
    // Replies that have been cut short must not look complete, even if the task ignores the error.
    let result = result.and_then(|()| sender.refusal.map_or(Ok(()), |it| Err(it.into())));
    job.answer(|_| result)
}

impl<T> fmt::Debug for ReplySender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplySender").finish_non_exhaustive()
    }
}

impl fmt::Display for ReplyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Codec(error) if multi_wire::codec::is_too_large(error) => {
                "the reply is over `max_result_size`"
            }
            Self::Cancelled(_) | Self::Codec(_) => "cannot send the reply",
            Self::Forked => {
                "a forked child cannot send its parent's replies; return the value to it"
            }
        })
    }
}

impl Error for ReplyError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Cancelled(error) => Some(error),
            Self::Codec(error) => Some(error),
            Self::Forked => None,
        }
    }
}
