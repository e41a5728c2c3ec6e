//! The one engine behind `map`, `map_each` and `stream`.
//!
//! A [`Map`] reads the input as far as its window allows, gives the items to a backend's
//! [`Dispatch`], and takes the results from its [`Collect`]. The rules are in `window`; backends
//! differ only in how those two get a batch run.

mod driver;
mod in_order;
mod reader;
mod stream;
pub(crate) mod tasks;
pub(crate) mod threads;
mod window;
mod workers;

pub use driver::{Map, is_endless};
pub(crate) use in_order::InOrder;
pub use stream::Stream;
pub use workers::{Collect, Dispatch};
