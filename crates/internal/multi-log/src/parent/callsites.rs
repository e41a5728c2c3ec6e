//! The callsites of workers, made again in the parent.
//!
//! `tracing` wants each to last for ever. So each is made once, and their number is bounded.

use crate::entry::{Callsite, Site};
use crate::filter::{CHANGES, tracing_level};
use multi_runtime::{Lock, PerProcess};
use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use tracing::field::FieldSet;
use tracing::metadata::Kind;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata};
use tracing_core::callsite::{self, Identifier};

/// Far more than the callsites of a large program take. A worker is not trusted to keep to those.
const MOST_BYTES: usize = 32 << 20;
/// About what one takes besides its texts.
const OVERHEAD: usize = 512;

static KNOWN: PerProcess<Lock<All>> = PerProcess::new();

#[derive(Default)]
struct All {
    by_encoding: BTreeMap<Vec<u8>, &'static Known>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Known {
    metadata: OnceLock<Metadata<'static>>,
    /// `None` until the subscribers have been asked.
    interest: Lock<Option<Interest>>,
}

impl Known {
    pub fn interest(&self) -> Interest {
        (self.interest.lock().clone()).unwrap_or_else(Interest::sometimes)
    }

    pub fn static_metadata(&'static self) -> &'static Metadata<'static> {
        self.metadata.get().expect("it is set before it is shared")
    }
}

impl callsite::Callsite for Known {
    fn set_interest(&self, interest: Interest) {
        let is_never = interest.is_never();
        let before = self.interest.lock().replace(interest);
        if before.is_some_and(|it| it.is_never() != is_never) {
            CHANGES.fetch_add(1, Relaxed);
        }
    }

    fn metadata(&self) -> &Metadata<'_> {
        self.metadata.get().expect("it is set before it is shared")
    }
}

/// Past the bound, all new ones share one for each level, which keeps only a message.
pub(super) fn find(callsite: &Callsite<'_>) -> &'static Known {
    find_within(callsite, MOST_BYTES).unwrap_or_else(|| {
        let site = Site {
            level: callsite.site.level,
            target: "multi_proc",
            module: None,
            file: None,
            line: None,
        };
        let plain = Callsite {
            site,
            name: "worker",
            fields: vec!["message"],
            is_span: callsite.is_span,
        };
        find_within(&plain, usize::MAX).expect("there is no bound")
    })
}

fn find_within(callsite: &Callsite<'_>, most_bytes: usize) -> Option<&'static Known> {
    let key = postcard::to_stdvec(callsite).expect("texts always encode");
    let mut all = KNOWN.get().lock();
    if let Some(known) = all.by_encoding.get(&key) {
        return Some(known);
    }
    let size = 2 * key.len() + size_of_val(callsite.fields.as_slice()) + OVERHEAD;
    all.bytes = Some(all.bytes + size).filter(|&it| it <= most_bytes)?;
    let known = make(callsite);
    all.by_encoding.insert(key, known);
    drop(all);
    callsite::register(known);
    Some(known)
}

fn make(callsite: &Callsite<'_>) -> &'static Known {
    let leak = |text: &str| &*text.to_owned().leak();
    let (known, site): (&Known, _) = (Box::leak(Box::default()), &callsite.site);
    let fields = Vec::from_iter(callsite.fields.iter().copied().map(leak)).leak();
    known.metadata.get_or_init(|| {
        Metadata::new(
            leak(callsite.name),
            leak(site.target),
            tracing_level(site.level).unwrap_or(Level::TRACE),
            site.file.map(leak),
            site.line,
            site.module.map(leak),
            FieldSet::new(fields, Identifier(known)),
            if callsite.is_span {
                Kind::SPAN
            } else {
                Kind::EVENT
            },
        )
    });
    known
}
