//! Maps and streams on a pool, whose items go to the workers as arguments.

use crate::call::{cancel_if_stopped, judge_under};
use crate::task::Names;
use multi_core::backend::{Collect, Config, Dispatch, Failure, Judge, Label, Map, is_endless};
use multi_core::{Context, Outcome, Stream, TaskError};
use multi_link::{Ending, Interest, JobHead, Message, Reply};
use multi_log::Filter;
use multi_os::clock::{self, MILLISECOND, NEVER};
use multi_runtime::{Lock, contain};
use multi_supervisor::{Client, Job, WorkerSet};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::iter;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};
use std::time::Duration;

/// Quick items are shown to the workers this many at a time, at most.
const CHUNK: usize = 256;
/// A batch wakes two threads, each of which may take a core from a worker.
const HAND_OVER: Duration = Duration::from_micros(75);

/// One map or stream.
pub(crate) struct PoolMap<'a> {
    judge: Judge,
    config: &'a Config,
    set: &'a WorkerSet,
    /// Its client and what all its jobs have in common, or why no item can run.
    opened: Result<(Arc<Client>, JobHead), Ending>,
    /// The replies to the items of one that cannot run.
    refused: Lock<Vec<Reply>>,
    /// Whether an item or a value has had descriptors.
    has_descriptors: AtomicBool,
}

impl<'a> PoolMap<'a> {
    pub fn new(
        set: &'a WorkerSet,
        config: &'a Config,
        context: &Context,
        task: Result<Names, Failure>,
    ) -> Self {
        let judge = judge_under(context);
        let opened = task.and_then(|function| {
            let mut client = multi_os::with_directory(|directory| set.open(directory))?;
            client.cancel_with(judge.context());
            let deadline = clock::moment_of(context.deadline());
            Ok((
                Arc::new(client),
                JobHead {
                    function,
                    deadline,
                    log_filter: Filter::current().0,
                    ..JobHead::default()
                },
            ))
        });
        Self {
            judge,
            config,
            set,
            opened: opened.map_err(Ending::from),
            refused: Default::default(),
            has_descriptors: AtomicBool::new(false),
        }
    }

    #[inline]
    fn client(&self) -> Option<&Arc<Client>> {
        self.opened.as_ref().ok().map(|(client, _)| client)
    }

    #[inline]
    fn note_descriptors(&self, message: &Message) {
        if !message.extras().attachments.is_empty() {
            self.has_descriptors.store(true, Relaxed);
        }
    }

    fn driver(&self) -> Map<'_> {
        Map::new(&self.judge, self.config)
    }

    fn ends(&self, items: &impl Iterator) -> (Sender<'_>, Receiver<'_>) {
        let sender = Sender {
            map: self,
            is_endless: is_endless(items),
            unflushed: 0,
            buffer: Vec::new(),
        };
        (
            sender,
            Receiver {
                map: self,
                replies: Vec::new(),
            },
        )
    }

    pub fn collect<A: Serialize, T: Serialize + DeserializeOwned>(
        self,
        items: impl Iterator<Item = A>,
    ) -> Vec<Result<T, TaskError>> {
        let ends = self.ends(&items);
        self.driver().collect(items, ends)
    }

    pub fn for_each<A: Serialize, T: Serialize + DeserializeOwned>(
        self,
        items: impl Iterator<Item = A>,
        each: impl FnMut(Outcome<T>),
    ) {
        let ends = self.ends(&items);
        self.driver().for_each(items, ends, each);
    }

    pub fn stream<A: Serialize, T: Serialize + DeserializeOwned, R>(
        self,
        items: impl Iterator<Item = A> + Send,
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R {
        struct WakeClient(Arc<Client>);
        impl Wake for WakeClient {
            fn wake(self: Arc<Self>) {
                self.0.wake();
            }
        }
        let ends = self.ends(&items);
        let Some(client) = self.client() else {
            return self.driver().stream_in_place(items, ends, body);
        };
        let waker = Waker::from(Arc::new(WakeClient(Arc::clone(client))));
        self.driver().stream(items, ends, waker, body)
    }
}

/// Waits for the tasks that are left when a map is abandoned.
impl Drop for PoolMap<'_> {
    fn drop(&mut self) {
        self.client().inspect(|client| client.abandon(&|| {}));
    }
}

struct Sender<'a> {
    map: &'a PoolMap<'a>,
    is_endless: bool,
    /// How many items the workers have not been shown.
    unflushed: usize,
    /// Room to encode the next.
    buffer: Vec<u8>,
}

impl<A: Serialize> Dispatch<A> for Sender<'_> {
    #[inline]
    fn send(&mut self, index: usize, item: A, batch: usize) {
        let (client, head) = match &self.map.opened {
            Ok(opened) => opened,
            Err(refusal) => {
                contain(|| drop(item));
                // Or the same error would come without end.
                if self.is_endless {
                    cancel_if_stopped(&self.map.judge, Some("no item of the map can start"));
                }
                return self.map.refused.lock().push(Reply {
                    index,
                    at: 0,
                    ending: refusal.clone(),
                });
            }
        };
        match Message::encode(item, &mut self.buffer, self.map.set.options()) {
            Ok(argument) => {
                self.map.note_descriptors(&argument);
                client.submit(
                    iter::once(Job::new(JobHead { index, ..*head }, argument)),
                    false,
                );
            }
            Err(failure) => client.submit_failed(index, failure),
        }
        self.unflushed += 1;
        if self.unflushed >= batch.min(CHUNK) {
            Dispatch::<A>::flush(self);
        }
    }

    fn flush(&mut self) {
        if let Some(client) = self.map.client().filter(|_| self.unflushed > 0) {
            self.unflushed = 0;
            client.flush();
        }
    }
}

struct Receiver<'a> {
    map: &'a PoolMap<'a>,
    replies: Vec<Reply>,
}

impl<T: Serialize + DeserializeOwned> Collect<T> for Receiver<'_> {
    /// As a job and as a reply, an item takes many times its own size.
    const PLAIN_WINDOW: usize = 4096;

    #[inline]
    fn has_results(&self) -> bool {
        self.map.client().is_none_or(|client| client.has_replies())
    }

    fn drain(&mut self, mut each: impl FnMut(usize, Result<T, TaskError>)) {
        let (map, judge) = (self.map, &self.map.judge);
        if let Some(client) = map.client() {
            if !client.has_replies() {
                map.set.step();
            }
            cancel_if_stopped(judge, client.take_replies(&mut self.replies));
        } else {
            self.replies.append(&mut map.refused.lock());
        }
        for reply in self.replies.drain(..) {
            let label = Label::unnamed(reply.index);
            let value = reply
                .ending
                .judge(judge, &label, map.set.options())
                .and_then(|mut message| {
                    map.note_descriptors(&message);
                    message.value(true, judge, &label)
                });
            each(
                label.index,
                value.map_err(|setback| judge.explain(&label, setback)),
            );
        }
    }

    /// Descriptors are scarce, so a window of them never grows, however quick they are.
    fn cost(&self) -> Duration {
        match self.map.has_descriptors.load(Relaxed) {
            true => Duration::ZERO,
            false => HAND_OVER,
        }
    }

    fn wait(&mut self, quick: bool) {
        let Some(client) = self.map.client() else {
            return;
        };
        // Workers that have more to do need not wake the caller for each quick item.
        let (interest, deadline) = match quick && self.map.set.stats().unclaimed > 0 {
            true => (Interest::Stalls, clock::now() + MILLISECOND),
            false => (Interest::Replies, NEVER),
        };
        client.wait(interest, deadline, &mut |was_woken| {
            was_woken || client.has_replies()
        });
    }
}
