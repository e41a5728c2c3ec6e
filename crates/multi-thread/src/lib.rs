//! Groups of blocking tasks on reused threads.
