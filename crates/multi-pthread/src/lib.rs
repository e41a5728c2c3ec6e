//! Groups of blocking tasks on raw POSIX threads.
