//! Carrying a caller's `tracing` span to the thread that works for it.

/// The span that a thread was in. Without the feature `tracing` it is empty, and does nothing.
///
/// Making and dropping one calls the program's subscriber, so hold no lock meanwhile.
#[derive(Debug)]
pub struct CallerSpan(
    /// One word, so that a small task still needs no allocation outside a span.
    #[cfg(feature = "tracing")]
    Option<Box<tracing::Span>>,
);

impl CallerSpan {
    /// The calling thread's.
    #[inline]
    pub fn current() -> Self {
        Self(
            #[cfg(feature = "tracing")]
            Some(tracing::Span::current())
                .filter(|span| !span.is_disabled())
                .map(Box::new),
        )
    }

    /// Calls `work` inside the span.
    #[inline]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        #[cfg(feature = "tracing")]
        if let Some(span) = self.0 {
            // The caller's subscriber may be its thread's alone, and no other knows the span.
            let _subscriber = span.with_subscriber(|(_, it)| tracing::dispatcher::set_default(it));
            let _entered = span.entered();
            return work();
        }
        work()
    }
}
