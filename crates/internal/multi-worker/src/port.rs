//! The worker's end of a link. Unlike the parent's, it blocks.

use crate::deadlock::DeadlockWatcher;
use crate::memory::Room;
use crate::new_pipes::NewPipes;
use crate::stdio::exit;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_crash::Record;
use multi_link::credit::Account;
use multi_link::{
    ABANDONED, Broken, CALL_INTERVAL, CONFINED, Extras, Head, Header, Interest, LastWords, Link,
    Message, PIECE, Reader, SUPERVISOR, SetMemory, Tag, Writer,
};
use multi_os::clock::{self, Moment};
use multi_os::{Socket, socket_pair};
use multi_runtime::{Bulk, reserve_to_fill};
use multi_wire::attach::Attachment;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;

/// No job has this number, or zero.
const NO_JOB: u64 = 1;

/// What a worker lacks, as it tells the parent of its replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    /// The queue is empty.
    Work,
    /// It cannot go on until the parent has taken a step.
    Parent,
}

/// Calls some work in a fork, and blocks until that is gone.
pub type InFork = fn(&mut dyn FnMut()) -> Result<(), Failure>;

pub struct Port {
    pub(crate) memory: Arc<SetMemory>,
    link: &'static Link,
    pub header: &'static Header,
    writer: Writer,
    reader: Reader,
    pub(crate) slot: usize,
    /// A pool's socket, and the slot that the pool knows this process by.
    pub socket: Option<(Arc<Socket>, usize)>,
    /// Whether no other process has that socket.
    pub is_confined: bool,
    /// With this, each job is claimed and run by a fork that uses this link.
    pub in_fork: Option<InFork>,
    /// The wake word of whoever waits for the last job.
    pub(crate) wake_word: usize,
    /// When it last sent a frame, and when it last called the supervisor.
    sent_at: Moment,
    called_at: Moment,
    /// Whether the parent puts values in the order of their time. If not, the clock is spared.
    pub(crate) stamps_values: bool,
    /// Whether a job has needed the socket.
    pub(crate) passes_descriptors: bool,
    /// The last job for which it has sent descriptors.
    pub(crate) sent_descriptors_for: Option<u64>,
    /// Whether the last frame was a part of a value.
    pub(crate) is_midway: bool,
    /// Whether the job that the next frame ends has surely printed nothing.
    pub(crate) was_quiet: bool,
    /// Only a pool's worker that prints through its parent has this.
    pub new_pipes: Option<NewPipes>,
    pub(crate) account: Account,
    pub(crate) deadlock_watcher: Option<&'static DeadlockWatcher>,
}

/// If a task has overwritten the link, the parent can be told nothing more.
#[inline]
fn or_abort<T>(result: Result<T, Broken>) -> T {
    result.unwrap_or_else(|_| std::process::abort())
}

impl Port {
    pub fn new(
        memory: Arc<SetMemory>,
        link: Link,
        slot: usize,
        wake_word: usize,
        socket: Option<(Arc<Socket>, usize)>,
    ) -> Self {
        let (writer, reader) = link.child_ends();
        let link: &Link = Box::leak(Box::new(link));
        Self {
            memory,
            link,
            header: link.header(),
            writer,
            reader,
            slot,
            socket,
            is_confined: false,
            in_fork: None,
            wake_word,
            sent_at: 0,
            called_at: 0,
            stamps_values: true,
            passes_descriptors: false,
            sent_descriptors_for: None,
            is_midway: false,
            was_quiet: false,
            new_pipes: None,
            account: Account::default(),
            deadlock_watcher: None,
        }
    }

    pub fn record(&self) -> &'static Record {
        self.link.record()
    }

    /// Whether it has a socket, which no task has closed.
    pub(crate) fn has_socket(&self) -> bool {
        self.socket.as_ref().is_some_and(|it| it.0.is_open())
    }

    /// Wakes the thread that waits for the last job, if it wants to be, or else the supervisor.
    #[inline]
    pub(crate) fn notify(&mut self, need: Need) {
        fence(SeqCst);
        self.memory.add_sender(self.slot);
        let word = self.memory.word(self.wake_word);
        let is_heard = self.wake_word != SUPERVISOR
            && match word.interest() {
                Interest::None => false,
                Interest::Stalls => need != Need::Nothing,
                Interest::Replies => true,
            };
        if is_heard {
            word.wake();
        }
        let call = match need {
            Need::Parent => !is_heard,
            Need::Work => self.wake_word == SUPERVISOR,
            Need::Nothing => {
                self.wake_word == SUPERVISOR && self.sent_at > self.called_at + CALL_INTERVAL
            }
        };
        if call {
            self.called_at = self.sent_at;
            if self.memory.call_supervisor() {
                self.socket.iter().for_each(|(socket, _)| socket.wake());
            }
        }
    }

    /// Has what any thread of this process logs go to the parent.
    pub(crate) fn connect_log(&self, is_confined: bool) {
        let (memory, header, slot) = (Arc::clone(&self.memory), self.header, self.slot);
        let socket = self.socket.clone();
        multi_log::connect(self.link, is_confined, move || {
            fence(SeqCst);
            memory.add_sender(slot);
            let number = header.wake_word();
            let word = memory.word(number);
            if number != SUPERVISOR && word.interest() != Interest::None {
                word.wake();
            } else if memory.call_supervisor() {
                socket.iter().for_each(|(socket, _)| socket.wake());
            }
        });
    }

    /// Blocks until `ready`. It ends the process if the parent has given up on it.
    #[inline]
    fn wait(&mut self, mut ready: impl FnMut(&mut Self) -> bool) {
        if !ready(self) {
            self.reader.publish();
            self.notify(Need::Parent);
            let orders = &self.header.orders;
            orders.changed.wait_until(None, || {
                ready(self) || orders.dismissed.load(Relaxed) == ABANDONED
            });
            if !ready(self) {
                exit(0);
            }
        }
    }

    pub(crate) fn wait_until_acknowledged(&mut self, job: u64) {
        let orders = &self.header.orders;
        self.wait(|_| {
            orders.acknowledged.load(Acquire) == job || orders.dismissed.load(Relaxed) != 0
        });
    }

    /// Says that this process has entered its sandbox, and blocks until the parent has heard.
    pub fn tell_confined(&mut self, words: &LastWords) {
        self.send(Tag::Confined, CONFINED, 0, &words.encode());
        self.wait_until_acknowledged(CONFINED);
    }

    /// In a fork that has used this link, leaves what its worker needs to go on. Without a `job`, that is
    /// to leave.
    pub(crate) fn hand_back(&mut self, job: Option<u64>) {
        self.reader.publish();
        let [left_job, sent] = &self.header.left_by_fork;
        sent.store(self.account.sent, Relaxed);
        left_job.store(job.unwrap_or(NO_JOB), Relaxed);
    }

    /// Goes on after such a fork, and gives its job. It ends the process if the fork has not got that far.
    pub(crate) fn take_back(&mut self) -> Option<u64> {
        let [job, sent] = (self.header.left_by_fork.each_ref()).map(|it| it.swap(0, Relaxed));
        if job == 0 {
            exit(1);
        }
        self.account.sent = sent;
        self.writer.resume();
        self.reader.resume();
        Some(job).filter(|&it| it != NO_JOB)
    }

    /// What a fork calls to keep nothing of the memory and the socket that this process shares with its parent.
    ///
    /// # Safety
    ///
    /// Only a fork may call the result, and it must never use or drop this port.
    pub unsafe fn how_to_let_go(&self) -> impl Fn() -> io::Result<()> + Send + Sync + use<> {
        let (link, memory, socket) = (self.link, Arc::clone(&self.memory), self.socket.clone());
        move || {
            if let Some((socket, _)) = socket.as_ref().filter(|it| it.0.is_open()) {
                // SAFETY: the caller vouches that its owner is never used or dropped.
                unsafe { libc::close(socket.as_fd().as_raw_fd()) };
            }
            link.make_private().and_then(|()| memory.make_private())
        }
    }

    /// Asks the parent for the argument of `job`, which is too large for the queue or has descriptors.
    /// Drop the room once it has been decoded.
    pub fn fetch(&mut self, job: u64, has_descriptors: bool) -> Result<(Message, Room), Failure> {
        self.ask(Tag::Fetch, job, has_descriptors)
    }

    pub(crate) fn ask(
        &mut self,
        tag: Tag,
        job: u64,
        has_descriptors: bool,
    ) -> Result<(Message, Room), Failure> {
        if self.is_confined {
            self.send(tag, job, 0, &[]);
            let socket = self
                .socket
                .clone()
                .filter(|it| has_descriptors && it.0.is_open());
            return self.receive(socket.as_ref().map(|it| &*it.0));
        }
        // All the workers share the pool's socket, so descriptors come down one of their own.
        let pair = has_descriptors.then(socket_pair).and_then(Result::ok);
        let socket = pair
            .and_then(|(ours, theirs)| self.send_descriptors(job, &[theirs]).ok().map(|()| ours));
        self.send(tag, job, socket.iter().len(), &[]);
        self.receive(socket.as_ref())
    }

    /// Asks the parent for the path of the directory in which `job` is to run.
    pub fn fetch_directory(&mut self, job: u64) -> Result<Vec<u8>, Failure> {
        Ok(self.ask(Tag::FetchDirectory, job, false)?.0.body.into_vec())
    }

    fn receive(&mut self, socket: Option<&Socket>) -> Result<(Message, Room), Failure> {
        let [body, bulk, width, count] = [(); 4].map(|()| {
            self.wait(|port| or_abort(port.reader.available(8)) >= 8);
            u64::from_ne_bytes(self.reader.array()) as usize
        });
        let fds = socket
            .and_then(|it| Some(it.receive(&mut [0]).ok()?.1))
            .unwrap_or_default();
        let room = Room::new(body.saturating_add(bulk));
        let mut bytes = Vec::new();
        let bytes = reserve_to_fill(&mut bytes, body).ok().map(|()| bytes);
        let parts = (
            self.read(body, bytes, Reader::append),
            self.read(
                bulk,
                Bulk::with_room(bulk, width).ok(),
                Reader::append_to_bulk,
            ),
        );
        let (Some(mut body), Some(bulk)) = parts else {
            let len = body.saturating_add(bulk);
            let message =
                format!("its worker has no memory for an argument of {len} bytes; pass less");
            return Err(Failure::text(ErrorKind::Codec, message));
        };
        let extras = Extras {
            bulk,
            missing: count.saturating_sub(fds.len()),
            attachments: fds.into_iter().map(Attachment::from_parent).collect(),
        };
        Ok((Message::new(&mut body, extras), room))
    }

    /// Takes `len` bytes from the ring, even if there is no `buffer` to keep them.
    fn read<B>(
        &mut self,
        len: usize,
        mut buffer: Option<B>,
        append: fn(&mut Reader, &mut B, usize),
    ) -> Option<B> {
        let mut left = len;
        while left > 0 {
            self.wait(|port| or_abort(port.reader.available(1)) > 0);
            let piece = or_abort(self.reader.available(1)).min(left).min(PIECE);
            match &mut buffer {
                Some(buffer) => append(&mut self.reader, buffer, piece),
                None => self.reader.skip(piece),
            }
            self.reader.publish();
            left -= piece;
            if left > 0 {
                self.notify(Need::Parent);
            }
        }
        buffer
    }

    /// Blocks until the parent has them, since the caller goes on to close them. macOS discards the
    /// input of a socket whose only descriptor is on its way.
    pub(crate) fn send_descriptors(&mut self, job: u64, fds: &[impl AsFd]) -> io::Result<()> {
        let (socket, slot) = self.socket.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        (self.passes_descriptors, self.sent_descriptors_for) = (true, Some(job));
        socket.send_for(*slot, job, fds)?;
        self.send(Tag::Descriptors, job, 0, &[]);
        self.wait(|port| or_abort(port.writer.is_drained()));
        Ok(())
    }

    /// Sends a frame. It notifies the parent only of a long one.
    #[inline]
    pub(crate) fn send(&mut self, tag: Tag, job: u64, descriptors: usize, mut body: &[u8]) {
        if tag != Tag::Value || self.stamps_values || self.wake_word == SUPERVISOR {
            self.sent_at = clock::now();
        }
        self.wait(|port| or_abort(port.writer.room(Head::LEN)) >= Head::LEN);
        let head = Head {
            tag,
            descriptors: descriptors as u8,
            was_quiet: std::mem::take(&mut self.was_quiet),
            len: body.len(),
            job,
            at: self.sent_at,
        };
        self.is_midway = matches!(tag, Tag::Part | Tag::Bulk);
        head.to_words().iter().for_each(|it| self.writer.put(it));
        loop {
            let wanted = body.len().min(PIECE);
            let (piece, rest) = body.split_at(or_abort(self.writer.room(wanted)).min(wanted));
            self.writer.put(piece);
            self.writer.publish();
            if !rest.is_empty() || tag == Tag::Part {
                self.notify(Need::Parent);
            }
            if rest.is_empty() {
                return;
            }
            body = rest;
            self.wait(|port| or_abort(port.writer.room(1)) > 0);
        }
    }
}
