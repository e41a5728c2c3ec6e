//! Where a task with a large argument or value runs.

mod in_place;
mod pool;
#[cfg(feature = "peers")]
mod procspawn;

pub use in_place::InPlace;
#[cfg(feature = "peers")]
pub use procspawn::Procspawn;
