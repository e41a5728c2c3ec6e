//! The parent's half. It gives `None` for bytes that no sound worker writes.

use super::{
    ATTACHED, BACKTRACE, CANCELLED, CARRIED, CAUSE, CODEC, Carrier, END, GAVE_UP, GROUP,
    HAS_EVIDENCE, IO, LOCATION, MOST_LINKS, MOST_NESTING, OS, OUTPUT, TASK, TEXT, WRAPPER, kinds,
};
use multi_core::backend::{
    Evidence, Failure, Label, PrintBacktrace, cancelled_by, cause_from_text, errors_from,
    task_error,
};
use multi_core::{ErrorKind, TaskError};
use multi_wire::codec;
use serde::Deserialize;
use std::io;

/// What turns a backtrace into text, if someone asks.
#[derive(Clone, Copy, Debug)]
pub struct Printers {
    /// For all of it.
    pub backtrace: PrintBacktrace,
    /// For one line that says where the task was.
    pub crash_site: PrintBacktrace,
}

impl Printers {
    /// Gives `evidence` the backtrace `raw`, which these can print.
    pub fn set_backtrace(self, evidence: &mut Evidence, raw: &[u8]) {
        evidence.backtrace = Some((raw.into(), self.backtrace));
        evidence.print_crash_site = Some(self.crash_site);
    }
}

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

/// What a link was, besides its message.
enum Type<'a> {
    Unknown,
    Io(io::ErrorKind),
    Wrapper(io::ErrorKind),
    Attached { is_deadline: bool },
    Carried(&'a Carrier, &'a [u8]),
}

impl<'a> Reader<'a> {
    fn take<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let (value, rest) = postcard::take_from_bytes(self.bytes).ok()?;
        self.bytes = rest;
        Some(value)
    }

    fn chain(&mut self, nesting: usize) -> Option<anyhow::Error> {
        let mut links = Vec::new();
        let mut causes = loop {
            match self.take()? {
                END => break None,
                _ if links.len() == MOST_LINKS => return None,
                TEXT => links.push((self.take()?, Type::Unknown)),
                IO => links.push((self.take()?, Type::Io(kinds::io_kind(self.take()?)?))),
                WRAPPER => {
                    links.push((String::new(), Type::Wrapper(kinds::io_kind(self.take()?)?)))
                }
                ATTACHED => links.push((
                    self.take()?,
                    Type::Attached {
                        is_deadline: self.take()?,
                    },
                )),
                CARRIED => links.push((
                    self.take()?,
                    Type::Carried(self.carriers.get(self.take::<usize>()?)?, self.take()?),
                )),
                tag => break Some(self.last_link(tag, nesting)?),
            }
        };
        for (text, of_type) in links.into_iter().rev() {
            causes = Some(match of_type {
                Type::Unknown => on_top(text, causes),
                Type::Io(kind) => io::Error::new(kind, on_top(text, causes)).into(),
                Type::Wrapper(kind) => {
                    let inner = causes.unwrap_or_else(|| on_top(text, None));
                    let inner = inner.reallocate_into_boxed_dyn_error_without_backtrace();
                    io::Error::new(kind, inner).into()
                }
                Type::Attached { is_deadline } => {
                    let cancelled = cancelled_by(cause_from_text(&text, is_deadline));
                    match causes {
                        Some(causes) => causes.context(cancelled),
                        None => cancelled.into(),
                    }
                }
                Type::Carried(carrier, bytes) => (carrier.unpack)(bytes, &mut causes)
                    .unwrap_or_else(|error| {
                        on_top(format!("{text} (not carried: {error})"), causes)
                    }),
            });
        }
        causes
    }

    fn last_link(&mut self, tag: u8, nesting: usize) -> Option<anyhow::Error> {
        Some(match tag {
            OS => io::Error::from_raw_os_error(self.take()?).into(),
            CANCELLED => cancelled_by(cause_from_text(self.take()?, self.take()?)).into(),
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
        let flags = self
            .take::<u8>()
            .filter(|it| it & !(GAVE_UP | HAS_EVIDENCE) == 0)?;
        let text: Option<&str> = self.take()?;
        let mut evidence = Evidence::default();
        if flags & HAS_EVIDENCE != 0 {
            if let Some(raw) = self.take()? {
                self.print.set_backtrace(&mut evidence, raw);
            }
            (evidence.output, evidence.location) = self.take()?;
        }
        let failure = match text {
            Some(text) => Failure::text(kind, text),
            None => Failure::new(kind, self.chain(nesting)?),
        };
        Some((
            if flags & GAVE_UP != 0 {
                failure.given_up()
            } else {
                failure
            },
            evidence,
        ))
    }

    /// Reads to the end.
    fn appended(mut self, failure: Failure, mut evidence: Evidence) -> Option<Failure> {
        while !self.bytes.is_empty() {
            match self.take()? {
                BACKTRACE => {
                    let raw = self.take()?;
                    self.print.set_backtrace(&mut evidence, raw);
                }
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
