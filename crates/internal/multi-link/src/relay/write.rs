//! The worker's half.

use super::links::{self, Step};
use super::{
    BACKTRACE, CANCELLED, CARRIED, CAUSE, CODEC, Carrier, END, GROUP, IO, LOCATION, Link, OS,
    OUTPUT, TASK, TEXT, WRAPPER, attached, kinds,
};
use multi_core::backend::{Failure, failure_of};
use multi_core::{Cancelled, Cause, Errors, TaskError};
use multi_wire::{CodecError, codec};
use serde::Serialize;
use std::{io, mem};

/// How much is kept of the start of an error that is over the size limit, and of its root cause.
const SUMMARY_CHARS: usize = 10_000;
const ROOT_CHARS: usize = 1000;

/// Replaces `out` with `error`, or with a summary of its message if it takes over `limit` bytes.
pub fn write_error(out: &mut Vec<u8>, error: &anyhow::Error, carriers: &[Carrier], limit: usize) {
    if !write_within(out, carriers, limit, |it| {
        it.chain(Some(error.as_ref()), Some(error), 0)
    }) {
        out.clear();
        put(
            out,
            &(TEXT, summary(&links::message(error), Some(error)), END),
        );
    }
}

/// As [`write_error`], with the kind and the evidence too.
pub fn write_failure(out: &mut Vec<u8>, failure: &Failure, carriers: &[Carrier], limit: usize) {
    if !write_within(out, carriers, limit, |it| it.failure(failure, 0)) {
        let summary = Failure::text(
            failure.kind(),
            summary(&failure.to_string(), failure.as_anyhow()),
        );
        write_failure(out, &summary, &[], usize::MAX);
    }
}

/// Adds a backtrace to the error in `out`, unless it is empty or that would take over `limit` bytes.
pub fn append_backtrace(out: &mut Vec<u8>, raw: &[u8], limit: usize) {
    if !raw.is_empty() {
        append_within(out, &(BACKTRACE, raw), limit);
    }
}

/// Adds the place of a panic to the error in `out`, unless that would take over `limit` bytes.
pub fn append_location(out: &mut Vec<u8>, location: &str, limit: usize) {
    append_within(out, &(LOCATION, location), limit);
}

fn append_within(out: &mut Vec<u8>, evidence: &impl Serialize, limit: usize) {
    let len = out.len();
    put(out, evidence);
    if out.len() > limit {
        out.truncate(len);
    }
}

/// Adds what the task printed to the error in `out`.
pub fn append_output(out: &mut Vec<u8>, output: &str) {
    put(out, &(OUTPUT, output));
}

/// Says whether it has fitted. Evidence is left out before any of the error is.
fn write_within(
    out: &mut Vec<u8>,
    carriers: &[Carrier],
    limit: usize,
    write: impl Fn(&mut Writer<'_>),
) -> bool {
    [true, false].into_iter().any(|with_evidence| {
        out.clear();
        write(&mut Writer {
            out,
            carriers,
            with_evidence,
        });
        out.len() <= limit
    })
}

fn put(out: &mut Vec<u8>, value: &impl Serialize) {
    *out = postcard::to_extend(value, mem::take(out)).expect("numbers and strings always encode");
}

fn summary(message: &str, error: Option<&anyhow::Error>) -> String {
    let start = format!("{message:.SUMMARY_CHARS$}");
    let root = error.map(links::root_message);
    let root = match root.filter(|root| start.len() + root.len() <= message.len()) {
        Some(root) => format!(": {root:.ROOT_CHARS$}"),
        None => String::new(),
    };
    format!(
        "{start}... (cut short, as the error is over `max_result_size`, or 1 MiB in a sandbox){root}"
    )
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    carriers: &'a [Carrier],
    with_evidence: bool,
}

impl Writer<'_> {
    fn put(&mut self, value: &impl Serialize) {
        put(self.out, value);
    }

    fn chain(&mut self, first: Option<Link<'_>>, holder: Option<&anyhow::Error>, nesting: usize) {
        for step in links::steps(first, holder, nesting).into_iter().rev() {
            match step {
                Step::Wrapper(kind) => self.put(&(WRAPPER, kinds::io_number(kind))),
                Step::Text(text) => self.put(&(TEXT, text)),
                Step::Link(link, holder) => self.link(link, holder, nesting),
            }
        }
        self.put(&END);
    }

    /// Writes a link of a type that the reader does not know, or knows only by its carrier.
    fn other_link(&mut self, link: Link<'_>, holder: Option<&anyhow::Error>) {
        let text = link.to_string();
        let packed = self
            .carriers
            .iter()
            .enumerate()
            .find_map(|(at, carrier)| Some((at, (carrier.pack)(link, holder)?)));
        match (packed, link.downcast_ref::<io::Error>()) {
            (Some((at, Ok(bytes))), _) => self.put(&(CARRIED, text, at, bytes)),
            (Some((_, Err(error))), _) => {
                self.put(&(TEXT, format!("{text} (not carried: {error})")))
            }
            (None, Some(error)) => self.put(&(IO, text, kinds::io_number(error.kind()))),
            (None, None) => self.put(&(TEXT, text)),
        }
    }

    fn link(&mut self, link: Link<'_>, holder: Option<&anyhow::Error>, nesting: usize) {
        if let Some(code) = link
            .downcast_ref::<io::Error>()
            .and_then(io::Error::raw_os_error)
        {
            self.put(&(OS, code));
        } else if let Some(cause) = link.downcast_ref::<Cancelled>().map(Cancelled::reason) {
            self.put(&(CANCELLED, cause.to_string(), cause.is_deadline()));
        } else if let Some(cause) = link.downcast_ref::<Cause>() {
            self.put(&(CAUSE, cause.to_string(), cause.is_deadline()));
        } else if let Some(error) = link.downcast_ref::<CodecError>() {
            self.put(&(CODEC, error.to_string(), codec::is_too_large(error)));
        } else if let Some(error) = link.downcast_ref::<TaskError>() {
            self.put(&TASK);
            self.task(error, nesting + 1);
        } else if let Some(errors) = link.downcast_ref::<Errors>() {
            self.put(&(GROUP, errors.len(), errors.cancelled()));
            errors
                .iter()
                .for_each(|error| self.task(error, nesting + 1));
        } else if let Some(cause) = attached(link, holder).map(Cancelled::reason) {
            self.put(&(CANCELLED, cause.to_string(), cause.is_deadline()));
        } else {
            self.other_link(link, holder);
        }
    }

    fn task(&mut self, error: &TaskError, nesting: usize) {
        self.put(&(error.index(), error.name()));
        self.failure(failure_of(error), nesting);
    }

    fn failure(&mut self, failure: &Failure, nesting: usize) {
        let text = failure.as_text();
        let evidence = failure.evidence().filter(|_| self.with_evidence);
        let kind = kinds::task_numbers(failure.kind());
        self.put(&(kind, failure.gave_up(), evidence.is_some(), text));
        if let Some(evidence) = evidence {
            self.put(&(
                evidence.backtrace.as_ref().map(|it| &it.0),
                &evidence.output,
                &evidence.location,
            ));
        }
        if text.is_none() {
            self.chain(failure.source(), failure.as_anyhow(), nesting);
        }
    }
}
