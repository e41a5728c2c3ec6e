//! Receiving in a `for` loop.

use std::fmt;

use multi_core::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::chan::Chan;
use crate::error::RecvError;

/// The blocking iterator of [`Chan::iter`] and [`Chan::iter_until`].
///
/// # Panics
///
/// `next` panics if a message cannot be decoded or the channel is corrupted, since ending quietly
/// would hide the loss. Call [`Chan::recv`] to get those as errors.
#[must_use = "an iterator receives nothing until it is used"]
pub struct Iter<'a, T> {
    chan: &'a Chan<T>,
    context: Option<Context>,
}

impl<'a, T> Iter<'a, T> {
    fn new(chan: &'a Chan<T>, context: Option<Context>) -> Self {
        Self { chan, context }
    }
}

impl<T: Serialize + DeserializeOwned> Iterator for Iter<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        let received = match &self.context {
            Some(context) => self.chan.recv_until(context),
            None => self.chan.recv(),
        };
        match received {
            Ok(value) => Some(value),
            Err(RecvError::Closed | RecvError::Cancelled(_)) => None,
            Err(error) => panic!("{error}"),
        }
    }
}

impl<'a, T: Serialize + DeserializeOwned> IntoIterator for &'a Chan<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter")
            .field("chan", self.chan)
            .field("context", &self.context)
            .finish()
    }
}

impl<T: Serialize + DeserializeOwned> Chan<T> {
    /// Blocks for each message in turn, until the channel is closed and empty.
    ///
    /// The iterator panics where [`recv`](Self::recv) would report a message that cannot be
    /// decoded, or a corrupted channel.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self, None)
    }

    /// As [`iter`](Self::iter), but it also ends once `context` has ended and the channel is empty.
    /// With a group's `done()` it yields all that the group's tasks send.
    pub fn iter_until(&self, context: &Context) -> Iter<'_, T> {
        Iter::new(self, Some(context.clone()))
    }
}
