//! The messages in a link's rings: a head, and then as many bytes as it says.

use super::Reader;

/// An error may be this large however small `max_result_size` is.
const ERROR_ALLOWANCE: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tag {
    /// Down: a job, with its argument.
    Job = 1,
    /// The worker has started up.
    Ready,
    /// The worker could not start up, with the failure.
    Refused,
    /// The job's value.
    Value,
    /// The error that the job returned.
    Error,
    /// The same, after the job's own deadline.
    LateError,
    /// The job panicked, or its value could not be sent.
    Failure,
}

impl Tag {
    const ALL: [Self; 7] = [
        Self::Job,
        Self::Ready,
        Self::Refused,
        Self::Value,
        Self::Error,
        Self::LateError,
        Self::Failure,
    ];

    /// The longest body that a reply with this tag may have.
    pub fn limit(self, max_result_size: usize) -> usize {
        if self == Self::Value {
            max_result_size
        } else {
            max_result_size.max(ERROR_ALLOWANCE)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub tag: Tag,
    pub len: usize,
    /// The job's number among the worker's.
    pub number: u64,
    /// Down, the item's index. Up, the moment at which the job ended.
    pub extra: u64,
}

/// Why a link is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Broken {
    Scribbled,
    /// There is no memory for a message of this size.
    NoMemory(usize),
}

impl Head {
    pub const LEN: usize = 24;

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let words = [
            (self.len as u64) << 8 | self.tag as u64,
            self.number,
            self.extra,
        ];
        for (place, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
            *place = word.to_ne_bytes();
        }
        bytes
    }

    /// Reads a head, which must be available.
    #[inline]
    pub fn read(reader: &mut Reader) -> Result<Self, Broken> {
        let bytes = reader.array::<{ Self::LEN }>();
        let word = |at: usize| u64::from_ne_bytes(bytes.as_chunks().0[at]);
        let tag = *Tag::ALL
            .get(usize::from(word(0) as u8).wrapping_sub(1))
            .ok_or(Broken::Scribbled)?;
        let len = (word(0) >> 8).try_into().map_err(|_| Broken::Scribbled)?;
        Ok(Self {
            tag,
            len,
            number: word(1),
            extra: word(2),
        })
    }
}

/// The parent's end of the up ring. It never blocks.
#[derive(Debug)]
pub(crate) struct Inbox {
    reader: Reader,
    partial: Option<(Head, Vec<u8>)>,
}

impl Inbox {
    pub(super) fn new(reader: Reader) -> Self {
        Self {
            reader,
            partial: None,
        }
    }

    /// Reads what is in the ring now, hands each message that is whole to `each`, and says whether
    /// there was anything.
    pub fn receive(
        &mut self,
        max_result_size: usize,
        mut each: impl FnMut(Head, Vec<u8>) -> Result<(), Broken>,
    ) -> Result<bool, Broken> {
        let total = self.reader.available(usize::MAX)?;
        let mut left = total;
        loop {
            let (head, mut body) = match self.partial.take() {
                Some(partial) => partial,
                None if left < Head::LEN => break,
                None => {
                    left -= Head::LEN;
                    self.begin(max_result_size)?
                }
            };
            let len = left.min(head.len - body.len());
            self.reader.append(&mut body, len);
            left -= len;
            if body.len() < head.len {
                self.partial = Some((head, body));
                break;
            }
            each(head, body)?;
        }
        if left < total {
            self.reader.publish();
        }
        Ok(left < total)
    }

    fn begin(&mut self, max_result_size: usize) -> Result<(Head, Vec<u8>), Broken> {
        let head = Head::read(&mut self.reader)?;
        // A sound worker refuses such a result itself.
        if head.len > head.tag.limit(max_result_size) {
            return Err(Broken::Scribbled);
        }
        let mut body = Vec::new();
        body.try_reserve_exact(head.len)
            .map_err(|_| Broken::NoMemory(head.len))?;
        Ok((head, body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::{Link, Shape};
    use multi_wire::Mapping;
    use std::sync::atomic::Ordering::Relaxed;

    const LIMIT: usize = 1000;

    type Messages = Vec<(Head, Vec<u8>)>;

    fn small_link() -> Link {
        let shape = Shape { down: 64, up: 128 };
        Link::new(Mapping::anonymous(shape.len()).unwrap(), shape)
    }

    fn random_messages(rng: &mut fastrand::Rng) -> (Messages, Vec<u8>) {
        let (mut messages, mut stream) = (Vec::new(), Vec::new());
        for number in 0..rng.u64(1..8) {
            let body: Vec<u8> = (0..rng.usize(..400)).map(|_| rng.u8(..)).collect();
            let head = Head {
                tag: Tag::ALL[rng.usize(..7)],
                len: body.len(),
                number,
                extra: rng.u64(..),
            };
            stream.extend(head.to_bytes().iter().chain(&body));
            messages.push((head, body));
        }
        (messages, stream)
    }

    /// Sends `stream` through the ring in random pieces, until the inbox objects.
    fn pass(rng: &mut fastrand::Rng, mut stream: &[u8]) -> (Messages, Result<(), Broken>) {
        let link = small_link();
        let (mut writer, mut inbox) = (link.child_ends().0, link.parent_ends().1);
        let mut got = Vec::new();
        while !stream.is_empty() {
            let len = rng.usize(1..=writer.room(usize::MAX).unwrap().min(stream.len()));
            writer.put(stream.split_off(..len).unwrap());
            writer.publish();
            let keep = |head, body| {
                got.push((head, body));
                Ok(())
            };
            if let Err(broken) = inbox.receive(LIMIT, keep) {
                return (got, Err(broken));
            }
        }
        (got, Ok(()))
    }

    #[test]
    fn a_stream_cut_anywhere_gives_exactly_its_whole_messages() {
        for seed in 0..3000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut messages, stream) = random_messages(&mut rng);
            let cut = if rng.bool() {
                stream.len()
            } else {
                rng.usize(..stream.len())
            };
            let mut end = 0;
            messages.retain(|(head, _)| {
                end += Head::LEN + head.len;
                end <= cut
            });
            assert_eq!(
                pass(&mut rng, &stream[..cut]),
                (messages, Ok(())),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn random_bytes_never_give_a_message_over_its_limit() {
        let mut refused = 0;
        for seed in 0..3000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (_, mut stream) = random_messages(&mut rng);
            for _ in 0..rng.usize(1..60) {
                let at = rng.usize(..stream.len());
                stream[at] = rng.u8(..);
            }
            let (got, end) = pass(&mut rng, &stream);
            assert!(got.iter().all(|(head, body)| body.len() == head.len && head.len <= head.tag.limit(LIMIT)));
            assert!(
                matches!(end, Ok(()) | Err(Broken::Scribbled)),
                "seed {seed}: {end:?}"
            );
            refused += usize::from(end.is_err());
        }
        assert!(refused > 300, "only {refused} streams were refused");
    }

    #[test]
    fn a_position_outside_the_ring_is_refused() {
        for position in [129, 1 << 40, u64::MAX] {
            let link = small_link();
            link.up().cursors().written.0.store(position, Relaxed);
            link.down().cursors().read.0.store(position / 2, Relaxed);
            let (mut writer, mut inbox) = link.parent_ends();
            assert_eq!(inbox.receive(LIMIT, |_, _| Ok(())), Err(Broken::Scribbled));
            assert_eq!(writer.room(usize::MAX), Err(Broken::Scribbled));
        }
    }
}
