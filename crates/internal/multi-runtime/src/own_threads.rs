//! Telling the library's threads from the program's, by their ids. It decides how long a fork waits
//! and what its refusal says, but never whether it is safe.

use crate::lock::Lock;
use crate::per_process::PerProcess;
use crate::{daemon, parked, sys};
use slab::Slab;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How long a fork waits for the library's own threads. They may be running a user's destructor.
pub(crate) const OWN_PATIENCE: Duration = Duration::from_secs(10);

static IDS: PerProcess<Lock<Ids>> = PerProcess::new();

/// A daemon thread is in here whenever it is not counted as busy.
#[derive(Default)]
struct Ids {
    idle: Slab<u64>,
    /// Those that have lately begun to exit, and when. The OS may still show them.
    exiting: VecDeque<(u64, Instant)>,
}

impl Ids {
    /// The OS may give an id to another thread.
    fn forget_old_exits(&mut self) {
        let is_old = |it: &(u64, Instant)| it.1.elapsed() > OWN_PATIENCE;
        self.exiting.drain(..self.exiting.partition_point(is_old));
    }
}

/// Spares the next thread that goes idle an allocation.
pub(crate) fn make_room() {
    IDS.get().lock().idle.reserve(1);
}

/// Runs `sleep` with the calling thread listed as idle.
pub(crate) fn listed_as_idle<R>(sleep: impl FnOnce() -> R) -> R {
    let (ids, id) = (IDS.get(), sys::thread_id());
    let key = ids.lock().idle.insert(id);
    let result = sleep();
    ids.lock().idle.remove(key);
    result
}

/// For a thread of the library's that has nothing left to do but exit.
pub(crate) fn list_as_exiting() {
    let mut ids = IDS.get().lock();
    ids.forget_old_exits();
    if ids.exiting.try_reserve(1).is_ok() {
        ids.exiting.push_back((sys::thread_id(), Instant::now()));
    }
}

/// Whether each other thread is the library's and runs no task, so that it will come to rest by itself.
pub(crate) fn are_the_only_others() -> bool {
    // In this order, a thread that moves on meanwhile is found at its next stage.
    let mut others = Vec::from_iter(sys::threads().into_iter().map(|(id, _)| id));
    let mut own = parked::ids_without_a_task();
    let mut ids = IDS.get().lock();
    ids.forget_old_exits();
    own.extend(ids.idle.iter().map(|(_, &id)| id));
    own.extend(ids.exiting.iter().map(|&(id, _)| id));
    let busy_daemons = daemon::others_busy();
    drop(ids);

    let caller = sys::thread_id();
    let is_listed = others.contains(&caller);
    others.retain(|id| *id != caller && !own.contains(id));
    is_listed && others.len() <= busy_daemons + sys::TOOL_THREADS
}

/// The names of the threads that stop a fork, sorted: all but the caller and the library's idle
/// ones. It is for a message, since threads come and go, and is empty if the OS will not tell.
///
/// On Linux a name is cut to 15 bytes, and a thread that was given none has its starter's. On macOS
/// such a thread has no name at all. One is the idle workqueue thread that libdispatch leaves
/// behind once a system framework has used it, so the text for a nameless thread mentions that.
pub fn thread_names() -> Vec<String> {
    let mut threads = sys::threads();
    let mut ours = vec![sys::thread_id()];
    ours.extend(IDS.get().lock().idle.iter().map(|(_, &id)| id));
    threads.retain(|(id, _)| !ours.contains(id));
    let mut names = Vec::from_iter(threads.into_iter().map(|(_, name)| name));
    names.sort_unstable();
    names
}
