//! The parent's half. It gives `None` for bytes that no sound worker writes.
//!
//! A confined worker's texts are escaped, and its backtraces are checked.

use super::{
    BACKTRACE, CANCELLED, CARRIED, CAUSE, CODEC, END, GROUP, IO, LOCATION, MOST_LINKS,
    MOST_NESTING, OS, OUTPUT, TASK, TEXT, WRAPPER, kinds, links,
};
use crate::Options;
use multi_core::backend::{
    Evidence, Failure, Label, Printers, cancelled_by, cause_from_text, errors_from, task_error,
};
use multi_core::{ErrorKind, TaskError};
use multi_runtime::{escape_line, escape_lines};
use multi_wire::codec;
use serde::Deserialize;
use std::{io, mem};

/// An error is dropped by recursion, through the chains of all the tasks in it. So causes that lie deeper
/// than this keep only their messages.
const MOST_DEPTH: usize = MOST_LINKS + 4 * MOST_NESTING;

/// Reads what [`write_error`](super::write_error) wrote, as a failure of the kind `Failed`.
pub fn read_error(bytes: &[u8], options: &Options, print: Printers) -> Option<Failure> {
    let mut reader = Reader {
        bytes,
        options,
        print,
        deepest: 0,
    };
    let failure = Failure::new(ErrorKind::Failed, reader.chain(0)?);
    reader.appended(failure, Evidence::default())
}

/// Reads what [`write_failure`](super::write_failure) wrote.
pub fn read_failure(bytes: &[u8], options: &Options, print: Printers) -> Option<Failure> {
    let mut reader = Reader {
        bytes,
        options,
        print,
        deepest: 0,
    };
    let (failure, evidence) = reader.failure(0)?;
    reader.appended(failure, evidence)
}

struct Reader<'a> {
    bytes: &'a [u8],
    options: &'a Options,
    print: Printers,
    /// The most links on one way down, in the chains that the present link has brought.
    deepest: usize,
}

impl<'a> Reader<'a> {
    fn take<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let (value, rest) = postcard::take_from_bytes(self.bytes).ok()?;
        self.bytes = rest;
        Some(value)
    }

    fn text(&mut self) -> Option<String> {
        let mut text = self.take()?;
        if self.options.is_confined() {
            escape_line(&mut text);
        }
        Some(text)
    }

    fn output(&mut self) -> Option<String> {
        let text: &str = self.take()?;
        Some(match self.options.is_confined() {
            true => escape_lines(text.as_bytes()),
            false => text.to_owned(),
        })
    }

    fn backtrace(&mut self) -> Option<(Vec<u8>, Printers)> {
        Some((self.options.checked_trace(self.take()?), self.print))
    }

    /// Reads an `Option` of what `read` does.
    fn optional<T>(&mut self, read: fn(&mut Self) -> Option<T>) -> Option<Option<T>> {
        match self.take()? {
            true => read(self).map(Some),
            false => Some(None),
        }
    }

    /// A type of the user's prints its texts as they are. So a confined worker's error keeps its type
    /// only if it has nothing worse than line breaks.
    fn carried(&mut self, mut causes: Option<anyhow::Error>) -> Option<anyhow::Error> {
        let (text, (at, bytes)): (_, (usize, &[u8])) = (self.text()?, self.take()?);
        let unpack = self.options.carriers.get(at)?.unpack;
        let is_unsafe = |error: anyhow::Error| {
            let printed = format!("{error:#}");
            escape_lines(printed.as_bytes()) != printed
        };
        if self.options.is_confined() && unpack(bytes, &mut None).is_ok_and(is_unsafe) {
            let text = format!("{text} (not carried: it has control characters)");
            return Some(on_top(text, causes));
        }
        Some(unpack(bytes, &mut causes).unwrap_or_else(|error| {
            let mut why = error.to_string();
            escape_line(&mut why);
            on_top(format!("{text} (not carried: {why})"), causes)
        }))
    }

    fn chain(&mut self, nesting: usize) -> Option<anyhow::Error> {
        let (mut causes, mut depth, beside) = (None, 0, mem::take(&mut self.deepest));
        for _ in 0..=MOST_LINKS {
            let tag = self.take()?;
            if tag == END {
                self.deepest = beside.max(depth);
                return causes;
            }
            if depth > MOST_DEPTH {
                (causes, depth) = (causes.map(|it| anyhow::Error::msg(links::message(&it))), 1);
            }
            causes = Some(self.link(tag, causes, nesting)?);
            depth += mem::take(&mut self.deepest) + 1;
        }
        None
    }

    /// Reads a link, and puts it on top of its `causes`.
    fn link(
        &mut self,
        tag: u8,
        causes: Option<anyhow::Error>,
        nesting: usize,
    ) -> Option<anyhow::Error> {
        Some(match tag {
            TEXT => on_top(self.text()?, causes),
            IO => {
                let (text, kind) = (self.text()?, self.take()?);
                io::Error::new(kinds::io_kind(kind)?, on_top(text, causes)).into()
            }
            WRAPPER => {
                let inner = causes.unwrap_or_else(|| anyhow::Error::msg(""));
                let inner = inner.reallocate_into_boxed_dyn_error_without_backtrace();
                io::Error::new(kinds::io_kind(self.take()?)?, inner).into()
            }
            CANCELLED => {
                let cancelled = cancelled_by(cause_from_text(&self.text()?, self.take()?));
                match causes {
                    Some(causes) => causes.context(cancelled),
                    None => cancelled.into(),
                }
            }
            CARRIED => self.carried(causes)?,
            // The other types bring their own causes, or have none.
            _ if causes.is_some() => return None,
            OS => io::Error::from_raw_os_error(self.take()?).into(),
            CAUSE => cause_from_text(&self.text()?, self.take()?).into(),
            CODEC => codec::error_from_parts(self.text()?, self.take()?).into(),
            TASK if nesting <= MOST_NESTING => self.task(nesting + 1)?.into(),
            GROUP if nesting < MOST_NESTING => {
                let (len, cancelled): (usize, usize) = self.take()?;
                let failures = (0..len)
                    .map(|_| self.task(nesting + 1))
                    .collect::<Option<_>>()?;
                errors_from(failures, cancelled)?.into()
            }
            _ => return None,
        })
    }

    fn task(&mut self, nesting: usize) -> Option<TaskError> {
        let (index, name) = (self.take()?, self.optional(Self::text)?);
        let (name, (failure, evidence)) = (name.map(Into::into), self.failure(nesting)?);
        Some(task_error(
            Label { index, name },
            failure.with_evidence(evidence),
        ))
    }

    fn failure(&mut self, nesting: usize) -> Option<(Failure, Evidence)> {
        let kind = kinds::task_kind(self.take()?)?;
        let (gave_up, has_evidence): (bool, bool) = self.take()?;
        let text = self.optional(Self::text)?;
        let mut evidence = Evidence::default();
        if has_evidence {
            evidence.backtrace = self.optional(Self::backtrace)?;
            evidence.output = self.optional(Self::output)?;
            evidence.location = self.optional(Self::text)?;
        }
        let failure = match text {
            Some(text) => Failure::text(kind, text),
            None => Failure::new(kind, self.chain(nesting)?),
        };
        let failure = if gave_up { failure.given_up() } else { failure };
        Some((failure, evidence))
    }

    /// Reads to the end.
    fn appended(mut self, failure: Failure, mut evidence: Evidence) -> Option<Failure> {
        while !self.bytes.is_empty() {
            match self.take()? {
                BACKTRACE => evidence.backtrace = Some(self.backtrace()?),
                LOCATION => evidence.location = Some(self.text()?),
                OUTPUT => evidence.output = Some(self.output()?),
                _ => return None,
            }
        }
        Some(failure.with_evidence(evidence))
    }
}

fn on_top(text: String, causes: Option<anyhow::Error>) -> anyhow::Error {
    match causes {
        Some(causes) => causes.context(text),
        None => anyhow::Error::msg(text),
    }
}
