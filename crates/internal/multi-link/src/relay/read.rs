//! The parent's half. It gives `None` for bytes that no sound worker writes.

use super::{
    BACKTRACE, CANCELLED, CARRIED, CAUSE, CODEC, Carrier, END, GROUP, IO, LOCATION, MOST_LINKS,
    MOST_NESTING, OS, OUTPUT, TASK, TEXT, WRAPPER, kinds,
};
use multi_core::backend::{
    Evidence, Failure, Label, Printers, cancelled_by, cause_from_text, errors_from, task_error,
};
use multi_core::{ErrorKind, TaskError};
use multi_wire::codec;
use serde::Deserialize;
use std::io;

/// Reads what [`write_error`](super::write_error) wrote, as a failure of the kind `Failed`.
pub fn read_error(bytes: &[u8], carriers: &[Carrier], print: Printers) -> Option<Failure> {
    let mut reader = Reader {
        bytes,
        carriers,
        print,
    };
    let failure = Failure::new(ErrorKind::Failed, reader.chain(0)?);
    reader.appended(failure, Evidence::default())
}

/// Reads what [`write_failure`](super::write_failure) wrote.
pub fn read_failure(bytes: &[u8], carriers: &[Carrier], print: Printers) -> Option<Failure> {
    let mut reader = Reader {
        bytes,
        carriers,
        print,
    };
    let (failure, evidence) = reader.failure(0)?;
    reader.appended(failure, evidence)
}

struct Reader<'a> {
    bytes: &'a [u8],
    carriers: &'a [Carrier],
    print: Printers,
}

impl<'a> Reader<'a> {
    fn take<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let (value, rest) = postcard::take_from_bytes(self.bytes).ok()?;
        self.bytes = rest;
        Some(value)
    }

    fn chain(&mut self, nesting: usize) -> Option<anyhow::Error> {
        let mut causes = None;
        for _ in 0..=MOST_LINKS {
            match self.take()? {
                END => return causes,
                tag => causes = Some(self.link(tag, causes, nesting)?),
            }
        }
        None
    }

    /// Reads a link, and puts it on top of its `causes`.
    fn link(
        &mut self,
        tag: u8,
        mut causes: Option<anyhow::Error>,
        nesting: usize,
    ) -> Option<anyhow::Error> {
        Some(match tag {
            TEXT => on_top(self.take()?, causes),
            IO => {
                let (text, kind) = self.take()?;
                io::Error::new(kinds::io_kind(kind)?, on_top(text, causes)).into()
            }
            WRAPPER => {
                let inner = causes.unwrap_or_else(|| anyhow::Error::msg(""));
                let inner = inner.reallocate_into_boxed_dyn_error_without_backtrace();
                io::Error::new(kinds::io_kind(self.take()?)?, inner).into()
            }
            CANCELLED => {
                let cancelled = cancelled_by(cause_from_text(self.take()?, self.take()?));
                match causes {
                    Some(causes) => causes.context(cancelled),
                    None => cancelled.into(),
                }
            }
            CARRIED => {
                let (text, at, bytes): (&str, usize, &[u8]) = self.take()?;
                let carried = (self.carriers.get(at)?.unpack)(bytes, &mut causes);
                carried.unwrap_or_else(|error| {
                    on_top(format!("{text} (not carried: {error})"), causes)
                })
            }
            // The other types bring their own causes, or have none.
            _ if causes.is_some() => return None,
            OS => io::Error::from_raw_os_error(self.take()?).into(),
            CAUSE => cause_from_text(self.take()?, self.take()?).into(),
            CODEC => codec::error_from_parts(self.take()?, self.take()?).into(),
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
        let (index, name): (usize, Option<&str>) = self.take()?;
        let (name, (failure, evidence)) = (name.map(Into::into), self.failure(nesting)?);
        Some(task_error(
            Label { index, name },
            failure.with_evidence(evidence),
        ))
    }

    fn failure(&mut self, nesting: usize) -> Option<(Failure, Evidence)> {
        let kind = kinds::task_kind(self.take()?)?;
        let (gave_up, has_evidence, text): (bool, bool, Option<&str>) = self.take()?;
        let mut evidence = Evidence::default();
        if has_evidence {
            let raw: Option<&[u8]> = self.take()?;
            evidence.backtrace = raw.map(|raw| (raw.into(), self.print));
            (evidence.output, evidence.location) = self.take()?;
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
                BACKTRACE => evidence.backtrace = Some((self.take::<&[u8]>()?.into(), self.print)),
                LOCATION => evidence.location = Some(self.take()?),
                OUTPUT => evidence.output = Some(self.take()?),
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
