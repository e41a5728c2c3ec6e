//! The parent's end of the ring down to a worker, for an argument that the worker has asked for.
//!
//! First come four words: the lengths of the body and the bulk, the size of the bulk's numbers, and the
//! number of descriptors. The worker takes the descriptors from its socket before it reads on. So the rest
//! of such a message waits until the words have been read, and the message keeps its descriptors open until
//! they have arrived. macOS discards the input of a socket whose only descriptor is on its way.

use crate::{Broken, Message, PIECE, Writer};
use std::sync::Arc;

/// It never blocks.
#[derive(Debug)]
pub struct Outbox {
    writer: Writer,
    /// What is being sent, and how much of it has been.
    current: Option<(Arc<Message>, usize)>,
}

impl Outbox {
    pub(crate) fn new(writer: Writer) -> Self {
        Self {
            writer,
            current: None,
        }
    }

    /// The message is shared, since a copy of a large one might not fit in memory.
    pub fn begin(&mut self, message: Arc<Message>) {
        self.current = Some((message, 0));
    }

    /// Writes what there is room for, and says whether there was any.
    #[inline]
    pub fn pump(&mut self) -> Result<bool, Broken> {
        let Some((message, sent)) = &mut self.current else {
            return Ok(false);
        };
        let (body, extras) = (&*message.body, message.extras());
        let lengths = [
            body.len(),
            extras.bulk.len(),
            extras.bulk.width(),
            extras.attachments.len(),
        ];
        let lengths = lengths.map(|it| (it as u64).to_ne_bytes());
        let (before, mut room, mut start) = (*sent, self.writer.room(usize::MAX)?, 0);
        let words = size_of_val(&lengths);
        if !extras.attachments.is_empty() && before <= words && !self.writer.is_drained()? {
            return Ok(false);
        }
        if !extras.attachments.is_empty() && before == 0 {
            room = words;
        }
        for part in [lengths.as_flattened(), body, &extras.bulk] {
            let rest = part.get(sent.saturating_sub(start)..).unwrap_or_default();
            for piece in rest[..rest.len().min(room)].chunks(PIECE) {
                self.writer.put(piece);
                self.writer.publish();
                (*sent, room) = (*sent + piece.len(), room - piece.len());
            }
            start += part.len();
        }
        let moved = *sent > before;
        self.current.take_if(|(_, sent)| *sent == start);
        Ok(moved)
    }
}

#[cfg(test)]
mod tests {
    use crate::{Extras, Link, Message};
    use multi_os::{Attachment, Mapping};
    use std::os::unix::net::UnixStream;
    use std::sync::Arc;

    #[test]
    fn descriptors_stay_open_until_the_worker_has_taken_them() {
        let link = Link::new(Arc::new(Mapping::anonymous(Link::LEN).unwrap()), 0);
        let ((mut outbox, _), (_, mut reader)) = (link.parent_ends(), link.child_ends());
        let extras = Extras {
            attachments: vec![Attachment::own(UnixStream::pair().unwrap().0.into())],
            ..Extras::default()
        };
        let message = Arc::new(Message::new(&mut vec![7; 100], extras));
        let kept = Arc::downgrade(&message);
        outbox.begin(message);
        assert_eq!([outbox.pump(), outbox.pump()], [Ok(true), Ok(false)]);
        assert_eq!(reader.available(usize::MAX), Ok(32));
        assert!(kept.upgrade().is_some());

        reader.skip(32);
        reader.publish();
        assert_eq!(outbox.pump(), Ok(true));
        assert_eq!(reader.available(usize::MAX), Ok(100));
        assert!(kept.upgrade().is_none());
    }
}
