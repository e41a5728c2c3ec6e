//! What a new worker is told, through the socket that it gets as a standard stream.

use crate::program::Build;
use crate::strays::Open;
use crate::task::Names;
use multi_link::Options;
use serde::{Deserialize, Serialize};

/// Functions are given by their names in [`code`](super::code).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Briefing {
    pub parent: i32,
    /// The name of the executable's file.
    pub program: Vec<u8>,
    pub slot: usize,
    pub dies_of_sigpipe: bool,
    /// The number, the hard limit and the time of its mark.
    pub mark: (u64, Option<u64>, u64),
    /// The descriptors that it is to close.
    pub strays: Vec<Open>,
    pub options: Options,
    /// What makes each of the options' carriers.
    pub carriers: Vec<usize>,
    pub on_start: Option<usize>,
    /// What makes the state, and whether its argument has descriptors.
    pub make: Option<(Names, bool)>,
}

impl Briefing {
    pub fn to_bytes(&self, build: &Build) -> Vec<u8> {
        postcard::to_stdvec(&(build, self)).expect("numbers always encode")
    }

    /// `None` unless `bytes` were made by this `build`.
    pub fn parse(bytes: &[u8], build: &Build) -> Option<Self> {
        let (sender, rest): (Build, _) = postcard::take_from_bytes(bytes).ok()?;
        (sender == *build).then(|| postcard::from_bytes(rest).ok())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_build_that_wrote_a_briefing_accepts_it() {
        let mut briefing = Briefing {
            parent: 7,
            on_start: Some(usize::MAX),
            carriers: vec![1, 2],
            ..Briefing::default()
        };
        briefing.options.task_timeout = Some(std::time::Duration::MAX);
        let ours = &Build::default();
        let other = &Build {
            library: Some([1; 5]),
            ..Build::default()
        };
        let bytes = briefing.to_bytes(ours);
        let parsed = Briefing::parse(&bytes, ours).unwrap();
        assert_eq!(format!("{parsed:?}"), format!("{briefing:?}"));
        assert!(Briefing::parse(&bytes, other).is_none());
        assert!((0..bytes.len()).all(|len| Briefing::parse(&bytes[..len], ours).is_none()));
    }
}
