//! The library's own threads, and what lets a process fork in spite of them.

pub(crate) mod crew;
pub(crate) mod gate;
pub(crate) mod per_process;
pub(crate) mod service;
pub(crate) mod timer;
