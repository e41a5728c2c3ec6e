//! Three soft assertions for tests.
