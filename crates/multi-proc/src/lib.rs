//! Groups of blocking tasks in processes, with a shared-memory channel and a worker pool.

mod mapping;
