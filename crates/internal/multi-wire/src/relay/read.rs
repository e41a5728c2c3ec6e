//! The parent's half. It gives `None` for bytes that no sound worker writes.

use super::{
    ATTACHED, CANCELLED, CARRIED, CAUSE, CODEC, Carrier, END, GROUP, IO, MOST_LINKS, MOST_NESTING,
    OS, TASK, TEXT, WRAPPER, kinds,
};
use crate::CodecError;
use multi_core::TaskError;
use multi_core::backend::{Failure, Label, cancelled_by, cause_from_text, errors_from, task_error};
use serde::Deserialize;
use std::io;

/// Reads what [`write_error`](super::write_error) wrote.
pub fn read_error(bytes: &[u8], carriers: &[Carrier]) -> Option<anyhow::Error> {
    let mut reader = Reader { bytes, carriers };
    reader.chain(0).filter(|_| reader.bytes.is_empty())
}

/// Reads what [`write_failure`](super::write_failure) wrote.
pub fn read_failure(bytes: &[u8], carriers: &[Carrier]) -> Option<Failure> {
    let mut reader = Reader { bytes, carriers };
    reader.failure(0).filter(|_| reader.bytes.is_empty())
}

struct Reader<'a> {
    bytes: &'a [u8],
    carriers: &'a [Carrier],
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
            CODEC => CodecError::from_parts(self.take()?, self.take()?).into(),
            TASK if nesting < MOST_NESTING => self.task(nesting + 1)?.into(),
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
        Some(task_error(
            Label {
                index,
                name: name.map(Into::into),
            },
            self.failure(nesting)?,
        ))
    }

    fn failure(&mut self, nesting: usize) -> Option<Failure> {
        let (kind, gave_up) = (kinds::task_kind(self.take()?)?, self.take()?);
        let failure = match self.take::<Option<&str>>()? {
            Some(text) => Failure::text(kind, text),
            None => Failure::new(kind, self.chain(nesting)?),
        };
        Some(if gave_up { failure.given_up() } else { failure })
    }
}

fn on_top(text: String, causes: Option<anyhow::Error>) -> anyhow::Error {
    match causes {
        Some(causes) => causes.context(text),
        None => anyhow::Error::msg(text),
    }
}
