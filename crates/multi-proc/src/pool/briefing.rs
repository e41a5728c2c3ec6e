//! What a new worker is told, through the socket that it gets as its standard input.

use super::strays::Open;
use super::task::Names;
use crate::options::Options;
use multi_runtime::descendants::Mark;
use std::time::Duration;

/// It is equal in two processes only if they run the same build.
pub(super) type Identity = ([u64; 5], usize);

/// Functions are given by their names in [`code`](super::code).
#[derive(Clone, Debug, Default)]
pub(super) struct Briefing {
    pub parent: i32,
    /// The name of the executable's file.
    pub program: Vec<u8>,
    pub slot: usize,
    pub dies_of_sigpipe: bool,
    pub mark: Mark,
    /// The descriptors that it is to close.
    pub strays: Vec<Open>,
    /// Without its carriers, for which `packs` stands.
    pub options: Options,
    pub packs: Vec<usize>,
    pub task_timeout: Option<Duration>,
    pub recycle_after: Option<usize>,
    pub recycle_above: Option<usize>,
    pub fork_each_call: bool,
    pub on_start: Option<usize>,
    /// What makes the state, and whether its argument has descriptors.
    pub make: Option<(Names, bool)>,
}

/// Lists the fields once for both ways, without serde's derive in the dependency tree.
macro_rules! fields {
    ($($($field:tt).+),+) => {
        pub fn to_bytes(&self, identity: Identity) -> Vec<u8> {
            let bytes = postcard::to_stdvec(&identity);
            $(let bytes = bytes.and_then(|it| postcard::to_extend(&self.$($field).+, it));)+
            bytes.expect("numbers always encode")
        }

        /// `None` unless `bytes` were made by the build `identity`.
        pub fn parse(bytes: &[u8], identity: Identity) -> Option<Self> {
            let (sender, mut rest): (Identity, _) = postcard::take_from_bytes(bytes).ok()?;
            let mut briefing = (sender == identity).then(Self::default)?;
            $((briefing.$($field).+, rest) = postcard::take_from_bytes(rest).ok()?;)+
            rest.is_empty().then_some(briefing)
        }
    };
}

impl Briefing {
    fields!(
        parent,
        program,
        slot,
        dies_of_sigpipe,
        mark.number,
        mark.hard_limit,
        mark.made_at.0,
        strays,
        packs,
        task_timeout,
        recycle_after,
        recycle_above,
        fork_each_call,
        on_start,
        make,
        options.grace,
        options.max_result_size,
        options.memory_limit,
        options.cpu_limit,
        options.kill_descendants,
        options.capture_output
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_build_that_wrote_a_briefing_accepts_it() {
        let briefing = Briefing {
            parent: 7,
            task_timeout: Some(Duration::MAX),
            on_start: Some(usize::MAX),
            packs: vec![1, 2],
            ..Briefing::default()
        };
        let (ours, other) = (([1; 5], 2), ([1; 5], 3));
        let bytes = briefing.to_bytes(ours);
        let parsed = Briefing::parse(&bytes, ours).unwrap();
        assert_eq!(format!("{parsed:?}"), format!("{briefing:?}"));
        assert!(Briefing::parse(&bytes, other).is_none());
        assert!((0..bytes.len()).all(|len| Briefing::parse(&bytes[..len], ours).is_none()));
    }
}
