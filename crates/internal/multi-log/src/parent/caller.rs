//! Handing an entry to the logger or the subscriber, as if the thread that made the call had logged it.

use super::reader::Item;
use crate::entry::{Entry, Subject};

/// With the feature `tracing`, the subscriber and the span that a thread had.
#[derive(Default)]
pub(super) struct Caller {
    #[cfg(feature = "tracing")]
    scope: super::traces::Scope,
}

impl Caller {
    #[inline]
    pub fn current() -> Self {
        Self {
            #[cfg(feature = "tracing")]
            scope: super::traces::Scope::current(),
        }
    }

    /// For what lasts too long to keep a span open.
    pub fn without_span() -> Self {
        Self {
            #[cfg(feature = "tracing")]
            scope: super::traces::Scope::without_span(),
        }
    }

    /// Whether it is no different from the default.
    #[inline]
    pub fn is_plain(&self) -> bool {
        #[cfg(feature = "tracing")]
        return !self.scope.has_subscriber();
        #[cfg(not(feature = "tracing"))]
        true
    }

    /// Whether dropping it would close a span.
    pub fn has_spans(&self) -> bool {
        #[cfg(feature = "tracing")]
        return self.scope.has_spans();
        #[cfg(not(feature = "tracing"))]
        false
    }

    /// Bytes that are no entry are dropped.
    pub fn emit(&self, item: &Item) {
        let mut names = Vec::new();
        let Ok(mut entry) = postcard::from_bytes::<Entry<'_>>(&item.bytes) else {
            return;
        };
        if item.is_confined {
            entry.escape(&mut names);
        }
        #[cfg(feature = "tracing")]
        let _entered = self.scope.enter();
        match entry {
            Entry::Question { number, subject } => {
                // Even if the logger panics.
                let mut is_wanted = true;
                multi_runtime::contain(|| is_wanted = wants(subject));
                item.link.header().answer(number, is_wanted);
            }
            #[cfg(feature = "log")]
            Entry::Record {
                site,
                message,
                pairs,
            } => super::records::emit(&site, &message, &pairs),
            #[cfg(feature = "log")]
            Entry::Flush => log::logger().flush(),
            #[cfg(feature = "tracing")]
            entry => self.scope.emit(
                std::ptr::from_ref(item.link.header()).addr(),
                entry,
                item.bytes.len(),
            ),
            #[cfg(not(feature = "tracing"))]
            _ => {}
        }
    }
}

fn wants(subject: Subject<'_>) -> bool {
    match subject {
        #[cfg(feature = "log")]
        Subject::Target(level, target) => super::records::is_wanted(level, target),
        #[cfg(feature = "tracing")]
        Subject::Callsite(callsite) => !super::callsites::find(&callsite).interest().is_never(),
        #[cfg(not(all(feature = "log", feature = "tracing")))]
        _ => false,
    }
}
