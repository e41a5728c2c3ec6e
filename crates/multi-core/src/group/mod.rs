//! Groups and scopes, written once for every engine.

pub(crate) mod driver;
pub(crate) mod scope;
mod traits;

pub use scope::Scope;
pub use traits::Group;
