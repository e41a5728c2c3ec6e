//! The forwarder for `tracing`. It sends events, and the task's own spans as they open and close.

use super::{FILTER, channel, printed};
use crate::Filter;
use crate::entry::{Callsite, Entry, Parent, Site, Subject, Value, Values};
use crate::filter::{Level, number_of, tracing_level};
use multi_runtime::Lock;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::{fmt, iter};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_core::span::Current;

/// An error may be its own source.
const MOST_SOURCES: usize = 100;

thread_local! {
    /// The spans that this thread is in, the innermost last.
    static ENTERED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// It says whether the worker's subscriber is the forwarder.
pub(super) fn follow(level: Level) -> bool {
    static HAS_TRIED: AtomicBool = AtomicBool::new(false);
    static IS_SET: AtomicBool = AtomicBool::new(false);
    if level > 0 && !HAS_TRIED.swap(true, Relaxed) {
        // Even to make a subscriber changes what `tracing` caches, so look first.
        let has_own =
            tracing::dispatcher::get_default(|it| !it.is::<tracing::subscriber::NoSubscriber>());
        let is_set =
            !has_own && tracing::subscriber::set_global_default(Forwarder::default()).is_ok();
        IS_SET.store(is_set, Relaxed);
    } else if IS_SET.load(Relaxed) {
        tracing_core::callsite::rebuild_interest_cache();
    }
    IS_SET.load(Relaxed)
}

#[derive(Default)]
struct Forwarder {
    spans_made: AtomicU64,
    /// Each open span, with how many handles it has.
    spans: Lock<BTreeMap<u64, (&'static Metadata<'static>, usize)>>,
}

fn callsite<'a>(metadata: &Metadata<'a>) -> Callsite<'a> {
    Callsite {
        site: Site {
            level: number_of(*metadata.level()),
            target: metadata.target(),
            module: metadata.module_path(),
            file: metadata.file(),
            line: metadata.line(),
        },
        name: metadata.name(),
        fields: metadata.fields().iter().map(|it| it.name()).collect(),
        is_span: metadata.is_span(),
    }
}

fn innermost() -> Option<u64> {
    ENTERED.try_with(|it| it.borrow().last().copied()).ok()?
}

fn parent(explicit: Option<&Id>, is_root: bool) -> Parent {
    match is_root {
        true => Parent::None,
        false => {
            (explicit.map(Id::into_u64).or_else(innermost)).map_or(Parent::Caller, Parent::Span)
        }
    }
}

fn values(record: impl FnOnce(&mut Visitor)) -> Values {
    let mut visitor = Visitor(Vec::new());
    record(&mut visitor);
    visitor.0
}

impl Subscriber for Forwarder {
    /// `tracing` keeps the answer, so an event that is filtered out costs what it does in the program.
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let ask = || channel::ask(Subject::Callsite(callsite(metadata))).unwrap_or(true);
        match self.enabled(metadata) && ask() {
            true => Interest::always(),
            false => Interest::never(),
        }
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        number_of(*metadata.level()) <= Filter(FILTER.load(Relaxed)).tracing_level()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(tracing_level(Filter(FILTER.load(Relaxed)).tracing_level()).into())
    }

    fn event(&self, event: &Event<'_>) {
        channel::send(Entry::Trace {
            callsite: callsite(event.metadata()),
            id: None,
            parent: parent(event.parent(), event.is_root()),
            values: values(|it| event.record(it)),
        });
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let id = self.spans_made.fetch_add(1, Relaxed) + 1;
        self.spans.lock().insert(id, (span.metadata(), 1));
        channel::send(Entry::Trace {
            callsite: callsite(span.metadata()),
            id: Some(id),
            parent: parent(span.parent(), span.is_root()),
            values: values(|it| span.record(it)),
        });
        Id::from_u64(id)
    }

    fn record(&self, span: &Id, record: &Record<'_>) {
        channel::send(Entry::SpanValues {
            id: span.into_u64(),
            values: values(|it| record.record(it)),
        });
    }

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, span: &Id) {
        let _ = ENTERED.try_with(|it| it.borrow_mut().push(span.into_u64()));
    }

    fn exit(&self, span: &Id) {
        let _ = ENTERED.try_with(|entered| {
            let entered = &mut *entered.borrow_mut();
            let at = entered.iter().rposition(|&it| it == span.into_u64());
            at.map(|at| entered.remove(at))
        });
    }

    fn current_span(&self) -> Current {
        let current = |id| {
            Some(Current::new(
                Id::from_u64(id),
                self.spans.lock().get(&id)?.0,
            ))
        };
        innermost().and_then(current).unwrap_or_else(Current::none)
    }

    fn clone_span(&self, span: &Id) -> Id {
        if let Some((_, handles)) = self.spans.lock().get_mut(&span.into_u64()) {
            *handles += 1;
        }
        span.clone()
    }

    fn try_close(&self, span: Id) -> bool {
        let (id, mut spans) = (span.into_u64(), self.spans.lock());
        let Some((_, handles)) = spans.get_mut(&id) else {
            return false;
        };
        *handles -= 1;
        let is_last = *handles == 0;
        if is_last {
            spans.remove(&id);
            drop(spans);
            channel::send(Entry::SpanClosed { id });
        }
        is_last
    }
}

struct Visitor(Values);

impl Visitor {
    fn add(&mut self, field: &Field, value: Value) {
        self.0.push((field.index(), value));
    }
}

impl Visit for Visitor {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, Value::Printed(printed(format_args!("{value:?}"))));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, Value::Bool(value));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, Value::I64(value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, Value::U64(value));
    }

    fn record_i128(&mut self, field: &Field, value: i128) {
        self.add(field, Value::I128(value));
    }

    fn record_u128(&mut self, field: &Field, value: u128) {
        self.add(field, Value::U128(value));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, Value::F64(value));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, Value::Str(value.to_owned()));
    }

    fn record_bytes(&mut self, field: &Field, value: &[u8]) {
        self.add(field, Value::Bytes(value.to_vec()));
    }

    fn record_error(&mut self, field: &Field, value: &(dyn Error + 'static)) {
        let chain = iter::successors(Some(value), |&it| it.source()).take(MOST_SOURCES);
        let messages = chain.map(|it| printed(format_args!("{it}")));
        self.add(field, Value::Error(messages.collect()));
    }
}
