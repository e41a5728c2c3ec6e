//! What a worker sends up its ring: a head, and then as many bytes as that says.

use super::{Body, Broken, Message, Reader, Short};
use multi_os::clock::Moment;
use multi_runtime::{Bulk, reserve_to_fill};
use multi_wire::codec;

/// A long message is published in pieces, so that both sides copy at once.
pub const PIECE: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
pub enum Tag {
    /// The worker has started up.
    Ready = 1,
    /// It has entered its sandbox, with its [`LastWords`](crate::LastWords).
    Confined,
    /// It could not start up, with the failure.
    Refused,
    /// It takes no more jobs, and is about to exit.
    Leaving,
    /// It asks for the job's argument.
    Fetch,
    /// It asks for the path of the job's directory.
    FetchDirectory,
    /// It asks for new pipes to print to. This may come between the parts of a value.
    FetchPipes,
    /// It has sent descriptors, and keeps them open until this has been read. This may come there too.
    Descriptors,
    /// The start of a value's body, of which more follows.
    Part,
    /// The bulk of a value that follows.
    Bulk,
    /// The parts that have come are of no value, since that did not encode.
    Withdrawn,
    /// One of the values that a streaming job sends as it runs.
    Reply,
    /// What the worker has logged. Only this goes through the log's ring, and through no other.
    Log,

    // The rest each end a job.
    Value,
    /// The error that the task returned.
    Error,
    /// The same, after the task's own deadline.
    LateError,
    /// Any other failure.
    Failure,
    /// The task was killed for not stopping when it was cancelled, with the failure.
    Killed,
    /// The same, for its own deadline.
    KilledLate,
    /// It never ran, because it had been cancelled.
    Skipped,
}

impl Tag {
    #[rustfmt::skip]
    const ALL: [Self; 20] = [
        Self::Ready, Self::Confined, Self::Refused, Self::Leaving, Self::Fetch, Self::FetchDirectory,
        Self::FetchPipes, Self::Descriptors, Self::Part, Self::Bulk, Self::Withdrawn, Self::Reply, Self::Log,
        Self::Value, Self::Error, Self::LateError, Self::Failure, Self::Killed, Self::KilledLate,
        Self::Skipped,
    ];

    #[inline]
    fn is_of_value(self) -> bool {
        matches!(self, Self::Part | Self::Bulk | Self::Reply | Self::Value)
    }

    /// Whether it ends a job with an error or a failure.
    pub fn is_failure(self) -> bool {
        use Tag::{Error, Failure, Killed, KilledLate, LateError};
        matches!(self, Error | LateError | Failure | Killed | KilledLate)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub tag: Tag,
    /// How many descriptors went through the socket beforehand. For a bulk it is instead the size of
    /// each of its numbers.
    pub descriptors: u8,
    /// Whether the job that it ends has surely printed nothing.
    pub was_quiet: bool,
    pub len: usize,
    pub job: u64,
    pub at: Moment,
}

impl Head {
    pub const LEN: usize = 24;

    #[inline]
    pub fn to_words(self) -> [[u8; 8]; Self::LEN / 8] {
        let low =
            u64::from(self.descriptors) << 8 | u64::from(self.was_quiet) << 7 | self.tag as u64;
        let packed = (self.len as u64) << 16 | low;
        [packed, self.job, self.at].map(u64::to_ne_bytes)
    }

    #[inline]
    fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, Broken> {
        let [packed, job, at] = [0, 1, 2].map(|at| u64::from_ne_bytes(bytes.as_chunks().0[at]));
        let tag = Tag::ALL.get(usize::from(packed as u8 & 0x7f).wrapping_sub(1));
        Ok(Self {
            tag: *tag.ok_or(Broken::Corrupt)?,
            descriptors: (packed >> 8) as u8,
            was_quiet: packed & 0x80 != 0,
            len: (packed >> 16).try_into().map_err(|_| Broken::Corrupt)?,
            job,
            at,
        })
    }
}

/// A whole message. For a value it includes the parts that came before.
pub type Frame = (Head, Message);

/// The parent's end of the ring. It never blocks.
#[derive(Debug)]
pub struct Inbox {
    reader: Reader,
    /// The most bytes in a message that is no value.
    pub longest_other: usize,
    /// What has been seen in the ring, and not read.
    available: usize,
    /// The head whose bytes are coming, and how many are left.
    current: Option<(Head, usize)>,
    message: Message,
}

impl Inbox {
    pub(super) fn new(reader: Reader) -> Self {
        Self {
            reader,
            longest_other: 1 << 20,
            available: 0,
            current: None,
            message: Message::default(),
        }
    }

    /// Looks how much is in the ring. [`next`](Self::next) reads no more, so a worker cannot keep
    /// it going for ever. True if there is something to read.
    #[inline]
    pub fn look(&mut self) -> Result<bool, Broken> {
        self.available = self.reader.available(usize::MAX)?;
        Ok(self.available >= if self.current.is_some() { 1 } else { Head::LEN })
    }

    /// Whether a part of a message has come.
    #[inline]
    pub fn is_midway(&self) -> bool {
        self.current.is_some() || !self.message.is_empty()
    }

    #[inline]
    pub fn next(&mut self, max_result_size: usize) -> Result<Option<Frame>, Broken> {
        loop {
            let (head, left) = match self.current.take() {
                Some(current) => current,
                None if self.available < Head::LEN => break,
                None => {
                    self.available -= Head::LEN;
                    let head = Head::parse(&self.reader.array())?;
                    if matches!(head.tag, Tag::FetchPipes | Tag::Descriptors) && head.len == 0 {
                        return Ok(Some((head, Message::default())));
                    }
                    self.begin(head, max_result_size)?
                }
            };
            let len = left.min(self.available);
            match head.tag {
                Tag::Bulk => (self.reader).append_to_bulk(&mut self.message.extras_mut().bulk, len),
                _ => self.reader.append(self.message.body.to_mut(), len),
            }
            self.available -= len;
            if len < left {
                self.current = Some((head, left - len));
                break;
            }
            if !matches!(head.tag, Tag::Part | Tag::Bulk) {
                return Ok(Some((head, std::mem::take(&mut self.message))));
            }
        }
        self.reader.publish();
        Ok(None)
    }

    /// As [`next`](Self::next), if that would give a short value or reply with no descriptors.
    #[inline(always)]
    pub fn next_short(&mut self, max_result_size: usize) -> Option<(Head, Short)> {
        let room = self.available.checked_sub(Head::LEN)?;
        let bytes = self.reader.peek::<{ Head::LEN + Body::SHORT + 1 }>();
        let head = Head::parse(bytes.first_chunk()?).ok()?;
        let is_short = head.len <= Body::SHORT.min(room).min(max_result_size);
        let is_whole = matches!(head.tag, Tag::Value | Tag::Reply);
        if !is_short || !is_whole || head.descriptors > 0 || self.is_midway() {
            return None;
        }
        self.reader.skip(Head::LEN + head.len);
        self.available = room - head.len;
        Some((head, Short::new(*bytes.last_chunk()?, head.len)))
    }

    fn begin(&mut self, head: Head, max_result_size: usize) -> Result<(Head, usize), Broken> {
        if !head.tag.is_of_value() {
            // A value can turn out not to encode after parts of it have come.
            self.message = Message::default();
        }
        // A sound worker refuses such a result itself.
        let len = self.message.body.len() + self.message.extras().bulk.len() + head.len;
        let limit = match head.tag.is_of_value() {
            true => max_result_size.saturating_add(codec::UNCOUNTED),
            false => self.longest_other,
        };
        if len > limit {
            return Err(Broken::Corrupt);
        }
        let room = match head.tag {
            Tag::Bulk => Bulk::with_room(head.len, head.descriptors.into())
                .map(|bulk| self.message.extras_mut().bulk = bulk),
            _ => reserve_to_fill(self.message.body.to_mut(), head.len),
        };
        room.map(|()| (head, head.len))
            .map_err(|_| Broken::NoMemory(len))
    }
}

#[cfg(test)]
mod tests;
