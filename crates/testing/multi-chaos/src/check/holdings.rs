//! Nothing left behind.

use crate::os;
use std::{fs, io, mem};

/// What this process has that a round might have left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holdings {
    /// Living or not.
    has_child: bool,
    descriptors: usize,
    /// They are counted only on Linux. Private ones come and go with the allocator.
    shared_mappings: usize,
}

impl Holdings {
    pub fn now() -> io::Result<Self> {
        let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
        // SAFETY: zeros are a valid `siginfo_t`, and the call writes only to it.
        let waited = os(unsafe { libc::waitid(libc::P_ALL, 0, &mut mem::zeroed(), options) });
        let maps = match cfg!(target_os = "linux") {
            true => fs::read_to_string("/proc/self/maps")?,
            false => String::new(),
        };
        let is_shared = |line: &&str| line.split(' ').nth(1).is_some_and(|it| it.ends_with('s'));
        Ok(Self {
            has_child: waited.is_ok(),
            descriptors: fs::read_dir("/dev/fd")?.count(),
            shared_mappings: maps.lines().filter(is_shared).count(),
        })
    }

    /// A violation for each kind of thing that there is more of than `before`.
    pub fn beyond(&self, before: &Self) -> Vec<String> {
        let kinds = [
            ("a child", self.has_child.into(), before.has_child.into()),
            ("a descriptor", self.descriptors, before.descriptors),
            ("a mapping", self.shared_mappings, before.shared_mappings),
        ];
        let grown = kinds.into_iter().filter(|(_, now, before)| now > before);
        grown
            .map(|(kind, ..)| format!("{kind} is left behind"))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::board::Shared;
    use std::process::Command;

    /// No other unit test starts a process, or opens or maps a file.
    #[test]
    fn a_real_child_descriptor_and_mapping_are_each_seen() {
        let before = Holdings::now().unwrap();
        let left = || Holdings::now().unwrap().beyond(&before);

        let mut child = Command::new("true").spawn().unwrap();
        assert_eq!(left(), ["a child is left behind"]);
        child.wait().unwrap();

        let file = fs::File::open("/dev/null").unwrap();
        assert_eq!(left(), ["a descriptor is left behind"]);
        drop(file);
        assert!(left().is_empty());

        if cfg!(target_os = "linux") {
            Shared::create().unwrap();
            assert_eq!(left()[1..], ["a mapping is left behind"]);
        }
    }
}
