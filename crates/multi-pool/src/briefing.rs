//! What a new worker is told, through the socket that it gets as a standard stream.

use crate::sandbox::Policy;
use crate::task::Names;
use multi_link::Options;
use multi_os::OpenDescriptor;
use serde::{Deserialize, Serialize};

/// Functions are given by their names in [`code`](super::code).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Briefing {
    pub parent: i32,
    /// The name of the executable's file.
    pub program: Vec<u8>,
    pub slot: usize,
    pub dies_of_sigpipe: bool,
    /// Whether its standard output and error are pipes to its parent.
    pub has_pipes: [bool; 2],
    /// Which records and events the program takes.
    pub log_filter: u16,
    /// The number, the hard limit and the time of its mark.
    pub mark: (u64, Option<u64>, u64),
    /// The descriptors that it is to close.
    pub strays: Vec<OpenDescriptor>,
    /// See [`nesting`](super::nesting).
    pub allowance: usize,
    pub options: Options,
    pub sandbox: Option<Policy>,
    /// The variables that it has had only in order to start.
    pub variables_to_remove: Vec<String>,
    /// What makes each of the options' carriers.
    pub carriers: Vec<usize>,
    pub on_start: Option<usize>,
    /// What makes the state, and whether its argument has descriptors.
    pub make: Option<(Names, bool)>,
}
