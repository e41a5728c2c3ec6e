//! What a task's process left behind that helps to find the fault.

use std::fmt::{self, Write};
use std::sync::OnceLock;

/// A backtrace and the last output, for [`Failure::with_evidence`](super::Failure::with_evidence).
#[derive(Debug, Default)]
pub struct Evidence {
    /// A backtrace in the backend's own form, and what turns that into text if someone asks.
    pub backtrace: Option<(Vec<u8>, Printers)>,
    /// The end of what the task printed.
    pub output: Option<String>,
    /// The file, line and column of a panic.
    pub location: Option<String>,
    pub(super) crash_site: Option<CrashSite>,
    /// Finding names takes far longer than a task, so it waits until someone asks.
    pub(super) printed: OnceLock<Option<String>>,
}

impl Evidence {
    pub(super) fn is_empty(&self) -> bool {
        self.backtrace.is_none() && self.output.is_none() && self.location.is_none()
    }

    /// Makes the backtrace serve as the cause of a failure that has no other.
    pub(super) fn make_crash_site(&mut self) {
        if let Some((raw, print)) = &self.backtrace {
            self.crash_site = Some(CrashSite {
                raw: raw.clone(),
                print: print.crash_site,
                printed: OnceLock::new(),
            });
        }
    }
}

/// Where a task was when its process died. The names are found only when it is printed.
pub(super) struct CrashSite {
    raw: Vec<u8>,
    print: PrintBacktrace,
    printed: OnceLock<Option<String>>,
}

impl fmt::Display for CrashSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.printed.get_or_init(|| (self.print)(&self.raw));
        write_escaped(f, text.as_deref().unwrap_or("at an unknown place"))
    }
}

impl fmt::Debug for CrashSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CrashSite").field(&self.to_string()).finish()
    }
}

impl std::error::Error for CrashSite {}

/// Finds the names for a backtrace. It gives `None` if there is nothing to show.
type PrintBacktrace = fn(&[u8]) -> Option<String>;

/// What turns a backtrace into text, if someone asks.
#[derive(Clone, Copy, Debug)]
pub struct Printers {
    /// For all of it.
    pub backtrace: PrintBacktrace,
    /// For one line that says where the task was, which is the cause of a crash or a kill.
    pub crash_site: PrintBacktrace,
}

/// Writes `text` under a heading. A task chose it, so it is indented and cannot steer a terminal.
pub(super) fn write_section(f: &mut fmt::Formatter<'_>, heading: &str, text: &str) -> fmt::Result {
    write!(f, "\n{heading}:")?;
    for line in text.lines() {
        f.write_str("\n  ")?;
        write_escaped(f, line)?;
    }
    Ok(())
}

fn write_escaped(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    for c in text.chars() {
        match c.is_control() && c != '\t' {
            true => write!(f, "{}", c.escape_default())?,
            false => f.write_char(c)?,
        }
    }
    Ok(())
}
