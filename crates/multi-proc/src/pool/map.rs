//! Maps and streams on a pool, whose items go to the workers as arguments.

use super::call::{heed, judge_under};
use super::task::Names;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::link::{JobHead, Listening, Message, Tag};
use crate::options::Options;
use crate::set::{Client, Job, Reply, State, WorkerSet};
use crate::sys;
use multi_core::backend::{Collect, Config, Dispatch, Failure, Judge, Label, Map};
use multi_core::{Context, Outcome, Stream, TaskError};
use multi_runtime::contain;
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

pub(super) struct Items<'a> {
    judge: Judge,
    config: &'a Config,
    options: &'a Options,
    client: Arc<Client>,
    /// The task, or why no item can run. The client is not open then.
    function: Result<Names, Reply>,
    deadline: Moment,
    /// Whether the caller waits for input, with no job open. It is set under the set's lock.
    is_dozing: AtomicBool,
    /// Whether an item or a value has had descriptors.
    has_descriptors: AtomicBool,
}

impl<'a> Items<'a> {
    pub fn new(
        (set, options): (&WorkerSet, &'a Options),
        config: &'a Config,
        context: &Context,
        task: Result<Names, Failure>,
    ) -> Self {
        let (judge, mut client) = (judge_under(context), Client::new(set));
        let function = set.check_process().and(task).and_then(|function| {
            client.take_bell();
            sys::with_directory(|directory| client.open(None, directory))?;
            client.follow(judge.context());
            Ok(function)
        });
        let function = function.map_err(|failure| Reply::failed(Tag::Failure, &failure));
        Self {
            judge,
            config,
            options,
            client: Arc::new(client),
            function,
            deadline: Client::deadline(context),
            is_dozing: AtomicBool::new(false),
            has_descriptors: AtomicBool::new(false),
        }
    }

    #[inline]
    fn note(&self, message: &Message) {
        if !message.extras().attachments.is_empty() {
            self.has_descriptors.store(true, Relaxed);
        }
    }

    fn map(&self) -> Map<'_> {
        Map::new(&self.judge, self.config)
    }

    fn ends(&self) -> (Sender<'_>, Receiver<'_>) {
        (Sender(self, 0, Vec::new()), Receiver(self, Vec::new()))
    }

    pub fn collect<A: Serialize, T: Serialize + DeserializeOwned>(
        self,
        items: impl Iterator<Item = A>,
    ) -> Vec<Result<T, TaskError>> {
        self.map().collect(items, self.ends())
    }

    pub fn for_each<A: Serialize, T: Serialize + DeserializeOwned>(
        self,
        items: impl Iterator<Item = A>,
        each: impl FnMut(Outcome<T>),
    ) {
        self.map().for_each(items, self.ends(), each);
    }

    pub fn stream<A: Serialize, T: Serialize + DeserializeOwned, R>(
        self,
        items: impl Iterator<Item = A> + Send,
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R {
        struct Ring(Arc<Client>);
        impl Wake for Ring {
            fn wake(self: Arc<Self>) {
                if !self.0.set.is_inherited() {
                    self.0.bell().ring();
                }
            }
        }
        if self.function.is_err() {
            return self.map().stream_in_place(items, self.ends(), body);
        }
        let waker = Waker::from(Arc::new(Ring(Arc::clone(&self.client))));
        self.map().stream(items, self.ends(), waker, body)
    }
}

/// Waits for the tasks that are left when a map is abandoned.
impl Drop for Items<'_> {
    fn drop(&mut self) {
        let client = &self.client;
        if self.function.is_ok() && !client.set.is_inherited() {
            client.listen(Listening::Replies);
            client.cancel("the map was abandoned");
            while client
                .set
                .with(|state| (state.step(), client.open_jobs(state)).1)
                > 0
            {
                client.sleep(NEVER, true);
            }
            client.listen(Listening::No);
        }
    }
}

/// With the number of items that the workers have not been shown, and room to encode the next.
struct Sender<'a>(&'a Items<'a>, usize, Vec<u8>);

impl<A: Serialize> Dispatch<A> for Sender<'_> {
    #[inline]
    fn send(&mut self, index: usize, item: A, batch: usize) {
        let items = self.0;
        let Self(
            Items {
                client,
                function,
                deadline,
                is_dozing,
                ..
            },
            unshown,
            buffer,
        ) = self;
        let (function, argument) = match function {
            Ok(function) => (*function, Message::encode(item, buffer)),
            Err(refusal) => {
                contain(|| drop(item));
                return drop(client.mailbox.deliver(&mut vec![refusal.clone().of(index)]));
            }
        };
        let head = JobHead {
            index,
            function,
            deadline: *deadline,
            bell: client.job_bell(),
            ..JobHead::default()
        };
        let argument = argument
            .inspect(|it| items.note(it))
            .map_err(|failure| Reply::failed(Tag::Failure, &failure));
        client.set.with(|state| {
            let was_idle = state.open() == 0;
            match argument {
                Ok(argument) => {
                    state.push(client.id(), iter::once(Job::with_argument(head, argument)))
                }
                Err(reply) => state.fail(client.id(), reply.of(index)),
            }
            *unshown += 1;
            // While any job is open, the supervisor shows the rest within a tick.
            if was_idle || *unshown >= batch.min(CHUNK) {
                *unshown = 0;
                state.dispatch(clock::now());
            }
        });
        if is_dozing.load(Relaxed) && is_dozing.swap(false, Relaxed) {
            client.bell().ring();
        }
    }

    fn flush(&mut self) {
        if std::mem::take(&mut self.1) > 0 {
            self.0.client.set.with(|state| state.dispatch(clock::now()));
        }
    }
}

struct Receiver<'a>(&'a Items<'a>, Vec<Reply>);

impl<T: Serialize + DeserializeOwned> Collect<T> for Receiver<'_> {
    /// As a job and as a reply, an item takes many times its own size.
    const PLAIN_WINDOW: usize = 4096;

    #[inline]
    fn has_results(&self) -> bool {
        self.0.client.mailbox.has_mail()
    }

    fn drain(&mut self, mut each: impl FnMut(usize, Result<T, TaskError>)) {
        let items = self.0;
        let Self(
            Items {
                client,
                judge,
                options,
                function,
                ..
            },
            replies,
        ) = self;
        if function.is_ok() && !client.mailbox.has_mail() {
            client.set.with(State::step);
        }
        heed(judge, client.mailbox.take(replies));
        for mut reply in replies.drain(..) {
            items.note(&reply.message);
            let label = Label::unnamed(reply.index);
            let judged = reply.judge(judge, &label, &options.carriers);
            let value = judged.and_then(|()| reply.message.value(true, judge, &label));
            // Its bytes may be many, and `each` may keep the caller for long.
            drop(reply);
            each(
                label.index,
                value.map_err(|setback| judge.explain(&label, setback)),
            );
        }
    }

    /// Descriptors are scarce, so a window of them never grows, however quick they are.
    fn cost(&self) -> Duration {
        match self.0.has_descriptors.load(Relaxed) {
            true => Duration::ZERO,
            false => HAND_OVER,
        }
    }

    fn wait(&mut self, quick: bool) {
        let Items {
            client,
            function: Ok(_),
            is_dozing,
            ..
        } = self.0
        else {
            return;
        };
        // Workers that have more to do need not ring for each quick item.
        let gathers = quick && client.set.with(|state| state.unclaimed() > 0);
        client.listen(if gathers {
            Listening::Urgent
        } else {
            Listening::Replies
        });
        let dozes = client.set.with(|state| {
            state.step();
            let dozes = client.open_jobs(state) == 0;
            is_dozing.store(dozes, Relaxed);
            dozes
        });
        match (client.mailbox.has_mail(), dozes, gathers) {
            (true, ..) => {}
            (_, true, _) => client.doze(),
            (.., true) => client.sleep(clock::now() + MILLISECOND, false),
            _ => client.sleep(NEVER, true),
        }
        client.listen(Listening::No);
    }
}
