//! What a pool's task logs, as the program's logger or subscriber gets it.

#[cfg(feature = "tracing")]
mod events;
mod hard_loggers;
mod records;

use multi_testkit::Case;
use std::io;
use std::sync::{Arc, Mutex};

/// What a real logger or subscriber has written.
#[derive(Clone, Default)]
struct Written(Arc<Mutex<Vec<u8>>>);

impl Written {
    /// The lines since the last call.
    fn take(&self) -> Vec<String> {
        let text = String::from_utf8(std::mem::take(&mut self.0.lock().unwrap())).unwrap();
        text.lines().map(|it| it.trim().to_owned()).collect()
    }
}

impl io::Write for Written {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn cases() -> Vec<Case> {
    let modules = [
        #[cfg(feature = "tracing")]
        ("events", events::cases()),
        ("hard_loggers", hard_loggers::cases()),
        ("records", records::cases()),
    ];
    let named = |(module, cases): (_, Vec<Case>)| cases.into_iter().map(move |it| it.under(module));
    modules.into_iter().flat_map(named).collect()
}
