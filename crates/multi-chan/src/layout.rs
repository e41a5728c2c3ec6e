//! The arithmetic of positions and frames. It touches no memory.

use multi_wire::codec::SHORT;

/// The unit of the ring, in bytes. Every frame starts on a word.
pub(super) const WORD: usize = 8;

/// What a frame can add to its message: two lengths, and the padding of the first part. The byte that
/// the codec does not count fits in as well, since two parts never need two whole words of padding.
const OVERHEAD: usize = 3 * WORD;

/// The shape of a ring.
///
/// A *position* holds a byte offset in its low bits and a count of laps above them. So it does not
/// recur, and a ring of any size needs no division.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// In bytes, a multiple of [`WORD`].
    size: u64,
    /// What one lap adds to a position: the power of two above `size`.
    lap: u64,
}

impl Layout {
    /// A ring that fits any message of `capacity` bytes.
    pub(super) fn holding(capacity: usize) -> Self {
        let size = (capacity.next_multiple_of(WORD) + OVERHEAD) as u64;
        let lap = (size + 1).next_power_of_two();
        Self { size, lap }
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.size as usize
    }

    #[inline]
    pub(super) fn offset(self, position: u64) -> usize {
        (position & (self.lap - 1)) as usize
    }

    /// The position `bytes` further on, for at most one ring's worth of bytes.
    #[inline]
    pub(super) fn advance(self, position: u64, bytes: usize) -> u64 {
        let wraps = self.offset(position) + bytes >= self.size();
        let gap = if wraps { self.lap - self.size } else { 0 };
        position.wrapping_add(bytes as u64 + gap)
    }

    /// The start of the lap after that of `position`.
    #[inline]
    pub(super) fn next_lap(self, position: u64) -> u64 {
        (position | (self.lap - 1)).wrapping_add(1)
    }

    /// The bytes from `head` up to `tail`, if a sound ring can have those two positions.
    #[inline]
    pub(super) fn used(self, head: u64, tail: u64) -> Option<usize> {
        let (from, to) = (self.offset(head), self.offset(tail));
        if from.max(to) >= self.size() || (from | to) % WORD != 0 {
            return None;
        }
        let laps = (tail - to as u64).wrapping_sub(head - from as u64);
        match laps {
            0 => to.checked_sub(from),
            _ if laps == self.lap && to <= from => Some(self.size() - from + to),
            _ => None,
        }
    }

    /// As [`used`](Self::used), if both are in one lap. It is quicker, and takes `tail` on trust.
    #[inline]
    pub(super) fn used_in_lap(self, head: u64, tail: u64) -> Option<usize> {
        let used = tail.wrapping_sub(head);
        (used <= self.offset(tail) as u64 && head.is_multiple_of(WORD as u64))
            .then_some(used as usize)
    }
}

/// The lengths of a message's two parts: the long byte string that the codec keeps apart, if there
/// is one, and the rest.
///
/// In the ring it is `[body length] [body]`, or `[body length, flagged] [bulk length] [bulk] [body]`,
/// with each part padded to a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub(super) body: usize,
    pub(super) bulk: usize,
}

const HAS_BULK: u64 = 1 << 63;

impl Frame {
    pub(super) const BULK_AT: usize = 2 * WORD;

    /// Reads a frame's lengths through `word_at`, if the frame lies within `available` bytes.
    #[inline]
    pub(super) fn parse(available: usize, word_at: impl Fn(usize) -> u64) -> Option<Self> {
        let bounded = |len: u64| (len <= available as u64).then_some(len as usize);
        let first = word_at(0);
        let frame = Self {
            body: bounded(first & (HAS_BULK - 1))?,
            bulk: match first & HAS_BULK {
                0 => 0,
                _ => bounded(word_at(WORD)).filter(|&len| len > 0)?,
            },
        };
        (frame.len() <= available).then_some(frame)
    }

    /// As [`parse`](Self::parse), for a frame with no bulk and a body of at most [`SHORT`] bytes.
    #[inline]
    pub(super) fn parse_short(first: u64) -> Option<Self> {
        (first <= SHORT as u64).then_some(Self {
            body: first as usize,
            bulk: 0,
        })
    }

    /// Writes what [`parse`](Self::parse) reads.
    #[inline]
    pub(super) fn describe(self, put_word: impl Fn(usize, u64)) {
        put_word(0, self.first_word());
        if self.bulk > 0 {
            put_word(WORD, self.bulk as u64);
        }
    }

    #[inline]
    pub(super) fn first_word(self) -> u64 {
        self.body as u64 | if self.bulk > 0 { HAS_BULK } else { 0 }
    }

    #[inline]
    pub(super) fn body_at(self) -> usize {
        match self.bulk {
            0 => WORD,
            bulk => Self::BULK_AT + bulk.next_multiple_of(WORD),
        }
    }

    /// The bytes that it takes in the ring.
    #[inline]
    pub(super) fn len(self) -> usize {
        self.body_at() + self.body.next_multiple_of(WORD)
    }
}
