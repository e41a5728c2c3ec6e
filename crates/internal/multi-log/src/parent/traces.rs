//! Giving a worker's events and spans to the caller's subscriber.

use super::callsites;
use super::spans::OpenSpans;
use crate::entry::{Callsite, Entry, Parent, Value, Values};
use multi_runtime::Lock;
use std::error::Error;
use std::fmt;
use tracing::dispatcher::{self, DefaultGuard};
use tracing::field::{self, ValueSet};
use tracing::level_filters::LevelFilter;
use tracing::span::Entered;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Event, Metadata, Span};

/// How many of the spans around an event are entered for it, as filters by span need.
const MOST_ENTERED: usize = 32;
const MOST_SOURCES: usize = 100;

#[derive(Default)]
pub(super) struct Scope {
    /// Without one it is that of the thread that emits.
    subscriber: Option<Dispatch>,
    span: Option<Span>,
    spans: Lock<OpenSpans>,
}

impl Scope {
    #[inline]
    pub fn current() -> Self {
        Self {
            span: Some(Span::current()).filter(|it| !it.is_disabled()),
            ..Self::without_span()
        }
    }

    #[inline]
    pub fn without_span() -> Self {
        let own = |it: &Dispatch| (!it.is::<NoSubscriber>()).then(|| it.clone());
        Self {
            subscriber: dispatcher::get_default(own),
            ..Self::default()
        }
    }

    #[inline]
    pub fn has_subscriber(&self) -> bool {
        self.subscriber.is_some()
    }

    pub fn has_spans(&self) -> bool {
        self.span.is_some() || !self.spans.lock().is_empty()
    }

    /// The span is left first.
    pub fn enter(&self) -> (Option<Entered<'_>>, Option<DefaultGuard>) {
        let subscriber = self.subscriber.as_ref().map(dispatcher::set_default);
        (self.span.as_ref().map(Span::enter), subscriber)
    }

    /// Call it inside [`enter`](Self::enter). The entry has taken so many `bytes`. No span is
    /// dropped under the lock.
    pub fn emit(&self, worker: usize, entry: Entry<'_>, bytes: usize) {
        match entry {
            Entry::Trace {
                callsite,
                id,
                parent,
                values,
            } => {
                let outer = match parent {
                    Parent::Span(outer) => self.spans.lock().find((worker, outer), id.is_some()),
                    Parent::Caller | Parent::None => None,
                };
                let (mut around, outer) = outer.map_or((Vec::new(), None), |it| (it.0, Some(it.1)));
                // The thread that waits for the call may be in a span that has nothing to do with it.
                let is_root = matches!(parent, Parent::None)
                    || ((self.span.iter().chain(&around)).all(Span::is_disabled)
                        && !Span::current().is_none());
                let span = trace(&callsite, &around, is_root, &values);
                if let Some(id) = id {
                    around.drain(..around.len().saturating_sub(MOST_ENTERED - 1));
                    around.push(span);
                    let closed = self.spans.lock().insert((worker, id), around, outer, bytes);
                    drop(closed);
                }
            }
            Entry::SpanValues { id, values } => {
                let found = self.spans.lock().find((worker, id), false);
                if let Some(span) = found.and_then(|mut it| it.0.pop())
                    && let Some(metadata) = span.metadata()
                {
                    with_value_set(metadata, &values, |it| _ = span.record_all(it));
                    let closed = self.spans.lock().charge((worker, id), bytes);
                    drop(closed);
                }
            }
            Entry::SpanClosed { id } => {
                let closed = self.spans.lock().remove((worker, id));
                // The innermost closes first.
                closed.into_iter().rev().for_each(drop);
            }
            _ => {}
        }
    }
}

/// Emits an event, or makes a span, inside the spans `around` it.
fn trace(callsite: &Callsite<'_>, around: &[Span], is_root: bool, values: &Values) -> Span {
    let known = callsites::find(callsite);
    let (metadata, interest) = (known.static_metadata(), known.interest());
    let mut entered = Vec::from_iter(around.iter().map(Span::enter));
    let is_enabled = *metadata.level() <= LevelFilter::current()
        && !interest.is_never()
        && (interest.is_always() || dispatcher::get_default(|it| it.enabled(metadata)));
    let mut span = Span::none();
    if is_enabled {
        with_value_set(metadata, values, |values| {
            match (callsite.is_span, is_root) {
                (true, true) => span = Span::new_root(metadata, values),
                (true, false) => span = Span::new(metadata, values),
                (false, true) => Event::child_of(None, metadata, values),
                (false, false) => Event::dispatch(metadata, values),
            }
        });
    }
    entered.reverse();
    span
}

fn with_value_set(
    metadata: &'static Metadata<'static>,
    values: &Values,
    work: impl FnOnce(&ValueSet<'_>),
) {
    let boxed = Vec::from_iter(
        values
            .iter()
            .map(|(index, value)| (*index, to_field(value))),
    );
    let mut by_index = vec![None; metadata.fields().len()];
    for (index, value) in &boxed {
        if let Some(place) = by_index.get_mut(*index) {
            *place = Some(&**value);
        }
    }
    work(&metadata.fields().value_set_all(&by_index));
}

fn to_field(value: &Value) -> Box<dyn field::Value + '_> {
    match value {
        Value::Bool(it) => Box::new(it),
        Value::I64(it) => Box::new(it),
        Value::U64(it) => Box::new(it),
        Value::I128(it) => Box::new(it),
        Value::U128(it) => Box::new(it),
        Value::F64(it) => Box::new(it),
        Value::Str(text) => Box::new(text.as_str()),
        Value::Bytes(bytes) => Box::new(bytes.as_slice()),
        Value::Printed(text) => Box::new(field::display(text)),
        Value::Error(messages) => {
            let link = |source, message: &String| Some(Box::new(Message(message.clone(), source)));
            let chain = messages.iter().take(MOST_SOURCES).rev().fold(None, link);
            Box::new(chain.map(|it| it as Box<dyn Error>))
        }
    }
}

/// An error of a worker's, and its source.
#[derive(Debug)]
struct Message(String, Option<Box<Message>>);

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Message {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.1.as_deref()?)
    }
}
