//! The last bytes of a stream.

use std::collections::VecDeque;

pub(crate) struct Tail {
    bytes: VecDeque<u8>,
    most: usize,
    is_cut: bool,
}

impl Tail {
    pub fn new(most: usize) -> Self {
        Self {
            bytes: VecDeque::new(),
            most,
            is_cut: false,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        let excess = self.bytes.len().saturating_sub(self.most);
        self.bytes.drain(..excess);
        self.is_cut |= excess > 0;
    }

    pub fn take(&mut self) -> String {
        let Self { bytes, is_cut, .. } = std::mem::replace(self, Self::new(self.most));
        let bytes = Vec::from(bytes);
        // The rest of a character that the cut went through is no fault of the task's.
        let is_rest = |byte: &&u8| is_cut && **byte & 0xc0 == 0x80;
        let start = bytes.iter().take(3).take_while(is_rest).count();
        String::from_utf8_lossy(&bytes[start..]).into_owned()
    }
}
