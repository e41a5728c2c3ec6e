//! What passes up a worker's log ring, as postcard's bytes.

use crate::filter::Level;
use multi_runtime::escape_line;
use serde::{Deserialize, Serialize};

/// The most bytes in one entry.
pub(crate) const LONGEST: usize = 16 << 20;
/// The same for a confined worker. An entry can take 25 times its length once it is read.
const LONGEST_IF_CONFINED: usize = 1 << 20;
/// What is left of each text in an entry that would be longer.
const SHORTENED: usize = 64 << 10;

pub(crate) fn longest(is_confined: bool) -> usize {
    if is_confined {
        LONGEST_IF_CONFINED
    } else {
        LONGEST
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Entry<'a> {
    /// A record of `log`, with its key-values.
    Record {
        #[serde(borrow)]
        site: Site<'a>,
        message: String,
        pairs: Vec<(String, Value)>,
    },
    Flush,
    /// The worker asks whether anyone would take such a record, or what comes from such a callsite.
    /// The answer goes to its header.
    Question {
        number: u32,
        #[serde(borrow)]
        subject: Subject<'a>,
    },
    /// An event of `tracing`, or with an `id` a new span.
    Trace {
        #[serde(borrow)]
        callsite: Callsite<'a>,
        id: Option<u64>,
        parent: Parent,
        values: Values,
    },
    SpanValues {
        id: u64,
        values: Values,
    },
    SpanClosed {
        id: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Subject<'a> {
    Target(Level, &'a str),
    Callsite(#[serde(borrow)] Callsite<'a>),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Site<'a> {
    pub level: Level,
    pub target: &'a str,
    pub module: Option<&'a str>,
    pub file: Option<&'a str>,
    pub line: Option<u32>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Callsite<'a> {
    #[serde(borrow)]
    pub site: Site<'a>,
    pub name: &'a str,
    pub fields: Vec<&'a str>,
    pub is_span: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Parent {
    /// The span that has made the call.
    Caller,
    /// One of the worker's own.
    Span(u64),
    None,
}

/// Values by the index of their field.
pub(crate) type Values = Vec<(usize, Value)>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Value {
    Bool(bool),
    I64(i64),
    U64(u64),
    I128(i128),
    U128(u128),
    F64(f64),
    Str(String),
    Bytes(Vec<u8>),
    /// What a value of another type has printed.
    Printed(String),
    /// The message of an error, and those of its sources.
    Error(Vec<String>),
}

impl Entry<'_> {
    /// `None` if it is too long even with its texts cut short.
    pub fn encode(mut self, longest: usize) -> Option<Vec<u8>> {
        let fitting = |entry: &Self| {
            let bytes = postcard::to_extend(entry, Vec::with_capacity(256));
            bytes.ok().filter(|it| it.len() <= longest)
        };
        fitting(&self).or_else(|| {
            match &mut self {
                Self::Record { message, pairs, .. } => {
                    shorten(message);
                    pairs.iter_mut().for_each(|it| it.1.shorten());
                }
                Self::Trace { values, .. } | Self::SpanValues { values, .. } => {
                    values.iter_mut().for_each(|it| it.1.shorten());
                }
                _ => {}
            }
            fitting(&self)
        })
    }
}

impl<'a> Entry<'a> {
    /// Escapes the control characters in all its texts. The new names are kept in `names`.
    pub fn escape(&mut self, names: &'a mut Vec<String>) {
        let mut old_names = Vec::new();
        match self {
            Self::Record {
                site,
                message,
                pairs,
            } => {
                escape_line(message);
                for (key, value) in pairs {
                    escape_line(key);
                    value.escape();
                }
                old_names.extend(site.names());
            }
            Self::Trace {
                callsite, values, ..
            } => {
                values.iter_mut().for_each(|it| it.1.escape());
                old_names.extend(callsite.names());
            }
            Self::SpanValues { values, .. } => values.iter_mut().for_each(|it| it.1.escape()),
            Self::Question { subject, .. } => match subject {
                Subject::Target(_, target) => old_names.push(target),
                Subject::Callsite(callsite) => old_names.extend(callsite.names()),
            },
            Self::Flush | Self::SpanClosed { .. } => {}
        }
        old_names.retain(|name| name.contains(char::is_control));
        names.extend(old_names.iter().map(|name| name.to_string()));
        for (old, new) in old_names.into_iter().zip(names) {
            escape_line(new);
            *old = new;
        }
    }
}

impl<'a> Site<'a> {
    fn names(&mut self) -> impl Iterator<Item = &mut &'a str> {
        (self.module.iter_mut().chain(&mut self.file)).chain([&mut self.target])
    }
}

impl<'a> Callsite<'a> {
    fn names(&mut self) -> impl Iterator<Item = &mut &'a str> {
        (self.site.names().chain(&mut self.fields)).chain([&mut self.name])
    }
}

impl Value {
    fn escape(&mut self) {
        match self {
            Self::Str(text) | Self::Printed(text) => escape_line(text),
            Self::Error(messages) => messages.iter_mut().for_each(escape_line),
            _ => {}
        }
    }

    fn shorten(&mut self) {
        match self {
            Self::Str(text) | Self::Printed(text) => shorten(text),
            Self::Error(messages) => messages.iter_mut().for_each(shorten),
            Self::Bytes(bytes) => bytes.truncate(SHORTENED),
            _ => {}
        }
    }
}

fn shorten(text: &mut String) {
    if let Some((end, _)) = text.char_indices().find(|it| it.0 >= SHORTENED) {
        let note = format!("... ({} more bytes)", text.len() - end);
        text.replace_range(end.., &note);
    }
}
