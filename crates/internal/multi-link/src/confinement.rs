//! What a parent goes by when its workers may have been taken over.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// What a worker says as soon as it is confined. It runs no code that is not trusted until its parent
/// has read this, so it is the last of its frames that the parent believes.
#[derive(Debug, Serialize, Deserialize)]
pub struct LastWords {
    /// The libraries that it has loaded.
    pub files: Vec<Vec<u8>>,
    /// Whether it may go past its `memory_limit` to print a backtrace.
    pub prints_backtraces: bool,
}

impl LastWords {
    /// Those of this process.
    pub fn now() -> Self {
        Self {
            files: multi_crash::loaded_files(),
            prints_backtraces: multi_crash::traces_panics() || multi_crash::traces_errors(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("bytes always encode")
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

/// The options of a set have one if its workers are confined. Clones share what they learn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Confinement {
    /// The files that a backtrace may name.
    #[serde(skip)]
    files: Arc<Mutex<BTreeSet<Vec<u8>>>>,
}

impl Confinement {
    fn files(&self) -> MutexGuard<'_, BTreeSet<Vec<u8>>> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn believe(&self, words: &LastWords) {
        self.files().extend(words.files.iter().cloned());
    }

    /// A worker's `trace`, without the files that it has had no way to load.
    pub(crate) fn check_trace(&self, trace: &[u8]) -> Vec<u8> {
        let files = self.files();
        multi_crash::keep_files(trace, |path| files.contains(path))
    }
}
