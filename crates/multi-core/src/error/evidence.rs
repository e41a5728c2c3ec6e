//! What a task's process left behind that helps to find the fault.

use std::fmt::{self, Write};
use std::sync::OnceLock;

/// A backtrace and the last output, for [`Failure::with_evidence`](super::Failure::with_evidence).
#[derive(Debug, Default)]
pub struct Evidence {
    /// A backtrace in the backend's own form, and what turns that into text if someone asks.
    pub backtrace: Option<(Vec<u8>, PrintBacktrace)>,
    /// The end of what the task printed.
    pub output: Option<String>,
    /// Finding names takes far longer than a task, so it waits until someone asks.
    pub(super) printed: OnceLock<Option<String>>,
}

impl Evidence {
    pub(super) fn is_empty(&self) -> bool {
        self.backtrace.is_none() && self.output.is_none()
    }
}

/// Finds the names for a backtrace. It gives `None` if there is nothing to show.
pub type PrintBacktrace = fn(&[u8]) -> Option<String>;

/// Writes `text` under a heading. A task chose it, so it is indented and cannot steer a terminal.
pub(super) fn write_section(f: &mut fmt::Formatter<'_>, heading: &str, text: &str) -> fmt::Result {
    write!(f, "\n{heading}:")?;
    for line in text.lines() {
        f.write_str("\n  ")?;
        for c in line.chars() {
            match c.is_control() && c != '\t' {
                true => write!(f, "{}", c.escape_default())?,
                false => f.write_char(c)?,
            }
        }
    }
    Ok(())
}
