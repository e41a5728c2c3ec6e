//! The parent's end of the ring down to a worker, for an argument that the worker has asked for.
//!
//! First come the lengths of the body and the bulk and the number of descriptors, as three words.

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
        let lengths = [body.len(), extras.bulk.len(), extras.attachments.len()];
        let lengths = lengths.map(|it| (it as u64).to_ne_bytes());
        let (before, mut room, mut start) = (*sent, self.writer.room(usize::MAX)?, 0);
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
