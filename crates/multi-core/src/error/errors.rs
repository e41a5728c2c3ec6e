//! The errors of a whole group.

use super::chain::{self, Link};
use super::task_error::TaskError;
use std::error::Error;
use std::{fmt, slice, vec};

const SHOWN_LINES: usize = 10;
const SHOWN_CHARS: usize = 1000;
const SHOWN_CHARS_OF_ROOT: usize = 200;

/// The failures of a group, in the order in which they happened.
///
/// It is never empty: where nothing failed but the group was cut short, it holds that one cause.
/// Tasks that were skipped or gave up are only [counted](Self::cancelled).
///
/// It prints one line for each of the first ten failures, and then how many more there are.
/// Each line has its causes. Its [`source`](Error::source) is that of the first failure.
#[derive(Clone)]
pub struct Errors {
    failures: Vec<TaskError>,
    cancelled: usize,
}

/// Builds the errors of a group. `None` if there are no `failures`.
pub fn errors_from(failures: Vec<TaskError>, cancelled: usize) -> Option<Errors> {
    (!failures.is_empty()).then_some(Errors {
        failures,
        cancelled,
    })
}

impl Errors {
    /// The failure that happened first.
    #[must_use]
    pub fn first(&self) -> &TaskError {
        &self.failures[0]
    }

    /// How many failures there are: at least one.
    #[must_use]
    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.failures.len()
    }

    /// The failures, earliest first.
    pub fn iter(&self) -> slice::Iter<'_, TaskError> {
        self.failures.iter()
    }

    /// How many tasks were skipped, gave up or were killed because the group was cancelled.
    #[must_use]
    pub fn cancelled(&self) -> usize {
        self.cancelled
    }

    /// The first error of type `E` in any failure's chain of causes, nested groups included.
    #[must_use]
    pub fn find<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        self.iter().find_map(TaskError::downcast_ref)
    }

    /// Whether any failure's chain of causes holds an error equal to `value`.
    #[must_use]
    pub fn contains<E: Error + PartialEq + Send + Sync + 'static>(&self, value: &E) -> bool {
        chain::find(self, &|found: &E| found == value).is_some()
    }
}

impl IntoIterator for Errors {
    type Item = TaskError;
    type IntoIter = vec::IntoIter<TaskError>;

    fn into_iter(self) -> Self::IntoIter {
        self.failures.into_iter()
    }
}

impl<'a> IntoIterator for &'a Errors {
    type Item = &'a TaskError;
    type IntoIter = slice::Iter<'a, TaskError>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Writes a failure on one line. A long one is cut short, but keeps its root cause.
fn write_line(f: &mut fmt::Formatter<'_>, failure: &TaskError) -> fmt::Result {
    let one_line = |text: String| text.lines().map(str::trim).collect::<Vec<_>>().join("; ");
    let line = one_line(failure.to_string());
    let Some((cut, _)) = line.char_indices().nth(SHOWN_CHARS) else {
        return f.write_str(&line);
    };
    let (shown, hidden) = line.split_at(cut);
    write!(f, "{shown}...")?;
    let root = one_line(chain::root_message(failure));
    if root.len() <= hidden.len() {
        write!(f, ": {root:.SHOWN_CHARS_OF_ROOT$}")?;
    }
    Ok(())
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, failure) in self.iter().take(SHOWN_LINES).enumerate() {
            if at > 0 {
                f.write_str("\n")?;
            }
            write_line(f, failure)?;
        }
        match self.len().saturating_sub(SHOWN_LINES) {
            0 => Ok(()),
            more => write!(f, "\nand {more} more"),
        }
    }
}

/// `unwrap` prints this, so it is as short as the message, with only what the first failure's
/// process left behind.
impl fmt::Debug for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        struct Brief<'a>(&'a TaskError);
        impl fmt::Debug for Brief<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt_briefly(f)
            }
        }
        let earliest = Vec::from_iter(self.iter().take(SHOWN_LINES).map(Brief));
        f.debug_struct("Errors")
            .field("len", &self.len())
            .field("cancelled", &self.cancelled)
            .field("earliest", &earliest)
            .finish()?;
        let evidence = self.first().failure().evidence();
        evidence.map_or(Ok(()), |_| self.first().fmt_evidence(f))
    }
}

impl Error for Errors {
    /// The cause of the first failure. That failure itself would only repeat this error's first line.
    fn source(&self) -> Option<Link<'_>> {
        self.first().source()
    }
}
