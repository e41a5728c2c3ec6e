//! What a worker is told, with each job, of the program's logger and subscriber.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

/// A level, from 1 for errors to 5 for traces. As a bound, 0 lets nothing pass.
pub(crate) type Level = u8;

/// How often the subscribers have changed their minds about a worker's callsite.
pub(crate) static CHANGES: AtomicU16 = AtomicU16::new(0);

/// Three bits for the most verbose level of `log`, three for that of `tracing`, and the low bits of
/// `CHANGES`. When it changes, a worker forgets which targets and callsites are filtered out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter(pub u16);

impl Filter {
    /// This program's, now.
    #[inline]
    pub fn current() -> Self {
        #[allow(unused_mut, reason = "the features add to it")]
        let mut bits = CHANGES.load(Relaxed) << 6;
        #[cfg(feature = "log")]
        {
            bits |= log::max_level() as u16;
        }
        #[cfg(feature = "tracing")]
        {
            let level = tracing::level_filters::LevelFilter::current().into_level();
            bits |= u16::from(level.map_or(0, number_of)) << 3;
        }
        Self(bits)
    }

    pub(crate) fn log_level(self) -> Level {
        self.0 as u8 & 7
    }

    pub(crate) fn tracing_level(self) -> Level {
        self.0 as u8 >> 3 & 7
    }

    /// Whether the program has neither a logger nor a subscriber.
    #[inline]
    pub(crate) fn is_off(self) -> bool {
        self.0 & 0x3f == 0
    }
}

#[cfg(feature = "tracing")]
const TRACING_LEVELS: [tracing::Level; 5] = {
    use tracing::Level;
    [
        Level::ERROR,
        Level::WARN,
        Level::INFO,
        Level::DEBUG,
        Level::TRACE,
    ]
};

#[cfg(feature = "tracing")]
#[inline]
pub(crate) fn number_of(level: tracing::Level) -> Level {
    TRACING_LEVELS.iter().take_while(|&&it| it <= level).count() as Level
}

#[cfg(feature = "tracing")]
pub(crate) fn tracing_level(number: Level) -> Option<tracing::Level> {
    TRACING_LEVELS
        .get(usize::from(number).checked_sub(1)?)
        .copied()
}
