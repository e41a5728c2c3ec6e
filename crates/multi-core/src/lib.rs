//! Traits, contexts, errors and stopping rules for groups of blocking tasks.
