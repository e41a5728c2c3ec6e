//! The worker's end of its log ring, which all its threads share.

use crate::entry::{self, Entry, Subject};
use multi_link::{ABANDONED, Head, Header, Link, Tag, Writer};
use multi_runtime::{Lock, PerProcess};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How long a thread waits for an answer. The logger that must give it may be waiting for this worker.
const PATIENCE: Duration = Duration::from_secs(1);

/// A process that a task forks by itself has none.
static CHANNEL: PerProcess<OnceLock<Channel>> = PerProcess::new();

struct Channel {
    header: &'static Header,
    /// The most bytes in an entry.
    longest: usize,
    writer: Lock<Writer>,
    notify: Box<dyn Fn() + Send + Sync>,
    /// The number of the last question. One is open at a time.
    asked: Lock<u32>,
}

/// Has this process's entries go up `link`. `notify` must have the parent take a step.
pub fn connect(link: &'static Link, is_confined: bool, notify: impl Fn() + Send + Sync + 'static) {
    CHANNEL.get().get_or_init(|| Channel {
        header: link.header(),
        longest: entry::longest(is_confined),
        writer: Lock::new(link.log_writer()),
        notify: Box::new(notify),
        asked: Lock::new(link.header().last_answered()),
    });
}

/// It blocks while the program's logger is behind.
pub(super) fn send(entry: Entry<'_>) {
    if let Some(channel) = CHANNEL.get().get()
        && let Some(bytes) = entry.encode(channel.longest)
    {
        channel.send(&bytes);
    }
}

/// Whether the program would take an entry of this `subject`. `None` if it does not say in time.
pub(super) fn ask(subject: Subject<'_>) -> Option<bool> {
    let channel = CHANNEL.get().get()?;
    let mut asked = channel.asked.lock();
    // If the last question is still open, so would this one stay.
    channel.header.answer_to(*asked)?;
    let number = (*asked + 1) % (1 << 31);
    channel.send(&Entry::Question { number, subject }.encode(channel.longest)?);
    *asked = number;
    let answer = || channel.header.answer_to(number);
    let changed = &channel.header.orders.changed;
    changed.wait_until(Some(Instant::now() + PATIENCE), || answer().is_some());
    answer()
}

impl Channel {
    fn send(&self, bytes: &[u8]) {
        let head = Head {
            tag: Tag::Log,
            descriptors: 0,
            was_quiet: false,
            len: bytes.len(),
            job: if self.header.is_free() {
                0
            } else {
                self.header.job()
            },
            at: 0,
        };
        let mut writer = self.writer.lock();
        // A confined worker's forks may have written since.
        writer.resume();
        for part in [head.to_words().as_flattened(), bytes] {
            self.write(&mut writer, part);
        }
        writer.publish();
        drop(writer);
        (self.notify)();
    }

    /// If the parent reads no more, the bytes are dropped.
    fn write(&self, writer: &mut Writer, mut bytes: &[u8]) {
        let orders = &self.header.orders;
        // If a task has overwritten the link, the parent can be told nothing more.
        let room = |writer: &mut Writer, wanted| {
            (writer.room(wanted)).unwrap_or_else(|_| std::process::abort())
        };
        loop {
            let (piece, rest) = bytes.split_at(room(writer, bytes.len()).min(bytes.len()));
            writer.put(piece);
            let is_abandoned = || orders.dismissed.load(Relaxed) == ABANDONED;
            if rest.is_empty() || is_abandoned() {
                return;
            }
            writer.publish();
            (self.notify)();
            (orders.changed).wait_until(None, || room(writer, 1) > 0 || is_abandoned());
            bytes = rest;
        }
    }
}
