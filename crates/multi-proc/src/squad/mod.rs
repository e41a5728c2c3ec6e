//! The parent's side: a set of worker processes, and the jobs of one group, map or call.
//!
//! Nothing here blocks on a worker. A *step* moves bytes, notices deaths, enforces deadlines and
//! shares out jobs, under one lock and with no user code. What it finds is then *settled* outside
//! the lock: the stopping rules hear of it, and users' callbacks and destructors run. The
//! [`Owner`] does both while it waits, and the supervisor sees to them while the owner is busy.

mod job;
mod map;
mod outbox;
mod owner;
mod settle;
mod share;
mod state;
mod supervisor;
mod worker;

pub(crate) use job::Job;
pub(crate) use map::{Hire, Next, Skip, Work, run_map};
pub(crate) use owner::Owner;
pub(crate) use settle::decode;
pub(crate) use state::Member;
pub(crate) use worker::Worker;

use crate::options::Options;
use multi_core::backend::Roll;
use multi_runtime::Lock;
use std::sync::Arc;

struct Squad {
    roll: Roll,
    options: Arc<Options>,
    state: Lock<state::State>,
}
