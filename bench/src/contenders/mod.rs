//! The ways to do the work, one to a file.
//!
//! Each function sets up what a program would keep (a pool, a runtime, a channel), and then serves
//! samples. Only the closure that it serves is timed.

pub mod backend;
pub mod bare_fork;
pub mod bare_pthread;
pub mod chan;
#[cfg(feature = "peers")]
pub mod crossbeam;
pub mod data;
#[cfg(feature = "peers")]
pub mod foreign;
#[cfg(feature = "peers")]
pub mod gzip;
pub mod hearing;
#[cfg(feature = "peers")]
pub mod ipc_channel;
pub mod load;
pub mod pipe;
pub mod pool;
#[cfg(feature = "peers")]
pub mod procspawn;
#[cfg(feature = "peers")]
pub mod rayon;
#[cfg(target_os = "linux")]
pub mod refusal;
pub mod sandbox;
pub mod service;
pub mod std_scope;
pub mod stress;
#[cfg(feature = "peers")]
pub mod tokio;
pub mod waiting;
