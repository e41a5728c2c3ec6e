//! Time limits that grow on slow machines.

use std::time::{Duration, Instant};

const FACTOR: &str = "MULTI_TEST_TIME_FACTOR";

/// Multiplies a time limit by `MULTI_TEST_TIME_FACTOR`, if that is set.
///
/// # Panics
///
/// If the variable is not a positive number.
#[must_use]
pub fn scaled(limit: Duration) -> Duration {
    let Some(text) = std::env::var_os(FACTOR) else {
        return limit;
    };
    match text.to_str().and_then(|text| text.parse::<f64>().ok()) {
        Some(factor) if factor > 0.0 => {
            Duration::try_from_secs_f64(limit.as_secs_f64() * factor).unwrap_or(Duration::MAX)
        }
        _ => panic!("{FACTOR} must be a positive number, such as 10, but is {text:?}"),
    }
}

/// Blocks until `condition` holds, looking every millisecond.
///
/// # Panics
///
/// With `what` in the message, if it still does not hold after 15 seconds ([`scaled`]).
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    let limit = scaled(Duration::from_secs(15));
    while !condition() {
        assert!(start.elapsed() < limit, "waited {limit:?} in vain: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}
