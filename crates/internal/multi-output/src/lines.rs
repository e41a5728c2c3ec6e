//! Which of the bytes from one pipe may go out. Plain logic, with no clock and no OS.
//!
//! A *position* counts the bytes that have come through the pipe.

use multi_os::clock::{MILLISECOND, Moment};

/// An unfinished line goes out once it is this long.
const LONGEST_LINE: usize = 1 << 20;
/// It also goes out once nothing has been added for this long. A worker on a busy machine may stand
/// still in the middle of a line for a good part of that.
const QUIET: u64 = 500 * MILLISECOND;

#[derive(Default)]
pub(crate) struct Lines {
    bytes: Vec<u8>,
    /// The position of the first of them.
    start: u64,
    /// How many of them may go out. The others are an unfinished line.
    ready: usize,
    /// Since when the pipe has been empty behind that line.
    quiet_since: Option<Moment>,
    /// The tasks that wrote up to this position have ended.
    pub ended: u64,
    /// An outcome waits for all up to this position.
    pub awaited: u64,
}

impl Lines {
    /// The position of the first byte that has not been taken.
    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub fn ready(&self) -> usize {
        self.ready
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let ready_before = self.ready;
        if let Some(last) = bytes.iter().rposition(|&byte| byte == b'\n') {
            self.ready = self.bytes.len() + last + 1;
        }
        self.bytes.extend_from_slice(bytes);
        if self.bytes.len() - self.ready >= LONGEST_LINE {
            self.cut();
        }
        // The worker's next task may add to the line for ever, and must not hold an outcome back.
        if self.ready > ready_before || self.awaited <= self.start + self.ready as u64 {
            self.quiet_since = None;
        }
    }

    /// Says that the pipe is empty, so that a line which is unfinished is so in the worker too.
    pub fn note_empty(&mut self, now: Moment) {
        let ended = self.ended.saturating_sub(self.start) as usize;
        if ended > self.ready {
            (self.ready, self.quiet_since) = (ended.min(self.bytes.len()), None);
        }
        if self.ready < self.bytes.len() && now >= *self.quiet_since.get_or_insert(now) + QUIET {
            self.cut();
        }
    }

    /// When to look at the pipe again, even if nothing comes.
    pub fn due(&self) -> Option<Moment> {
        let is_unfinished = self.ready < self.bytes.len();
        is_unfinished.then(|| self.quiet_since.map_or(0, |since| since + QUIET))
    }

    /// Lets the unfinished line go out.
    pub fn cut(&mut self) {
        (self.ready, self.quiet_since) = (self.bytes.len(), None);
    }

    /// Drops all that it has, and goes on at `position`.
    pub fn discard_to(&mut self, position: u64) {
        (self.bytes, self.start, self.ready) = (Vec::new(), position, 0);
    }

    /// Takes what may go out.
    pub fn take(&mut self) -> Vec<u8> {
        let rest = self.bytes.split_off(std::mem::take(&mut self.ready));
        self.start += self.bytes.len() as u64;
        std::mem::replace(&mut self.bytes, rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(text: &str) -> Lines {
        let mut lines = Lines::default();
        lines.push(text.as_bytes());
        lines.note_empty(0);
        lines
    }

    #[test]
    fn an_unfinished_line_waits_for_its_end() {
        let mut lines = with("one\ntwo\nth");
        assert_eq!(lines.take(), b"one\ntwo\n");
        lines.push(b"ree\nf");
        assert_eq!(lines.take(), b"three\n");
        assert_eq!((lines.start(), lines.end()), (14, 15));
    }

    #[test]
    fn only_what_an_ended_task_wrote_goes_out_unfinished() {
        let mut lines = with("endedrunning");
        lines.ended = 5;
        lines.note_empty(0);
        assert_eq!(lines.take(), b"ended");
    }

    #[test]
    fn the_quiet_begins_again_with_each_byte_unless_an_outcome_waits() {
        for (awaited, expected) in [(0, ""), (1, "..")] {
            let mut lines = with(".");
            lines.awaited = awaited;
            lines.push(b".");
            lines.note_empty(QUIET);
            assert_eq!(lines.take(), expected.as_bytes());
        }
        let mut lines = with(".");
        assert_eq!(lines.due(), Some(QUIET));
        lines.note_empty(QUIET);
        assert_eq!((lines.take(), lines.due()), (b".".to_vec(), None));
    }

    #[test]
    fn a_line_without_end_goes_out_at_the_limit() {
        let mut lines = with(&"x".repeat(LONGEST_LINE - 1));
        assert_eq!(lines.ready(), 0);
        lines.push(b"x");
        assert_eq!(lines.take().len(), LONGEST_LINE);
    }
}
