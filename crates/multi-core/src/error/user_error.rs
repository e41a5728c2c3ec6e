//! Holding an error that a user made.

use std::fmt;
use std::ops::Deref;

/// A user's error, whose destructor may panic or block. Any thread may be its last holder, a
/// worker or the timer too, so it is dropped where that harms nobody.
pub(super) struct UserError(Option<anyhow::Error>);

impl UserError {
    pub fn new(error: anyhow::Error) -> Self {
        Self(Some(error))
    }
}

impl Deref for UserError {
    type Target = anyhow::Error;

    fn deref(&self) -> &anyhow::Error {
        self.0.as_ref().expect("only the drop takes the error")
    }
}

impl Drop for UserError {
    fn drop(&mut self) {
        multi_runtime::discard(self.0.take());
    }
}

impl fmt::Debug for UserError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
