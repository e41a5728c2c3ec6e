//! The number by which the descendants of one worker, task or command are known.
//!
//! On Linux it is the soft limit on file locks, which the kernel does not enforce, and which
//! survives `exec` and a cleared environment. A mark that is made under another is lower, and has
//! that one as its hard limit. So a sweep can follow them down, as long as each level has a process.
//!
//! Elsewhere, or under a hard limit that leaves no room, it is one of a list in the environment.

use super::{Birth, os};
use std::ffi::OsString;
use std::ops::Range;

/// The limits that are taken for marks. Some programs read one as a signed number.
const MARKS: Range<u64> = 1 << 60..1 << 63;
/// Where one that has no other above it lies, which leaves room below for 192 more at least.
const OUTERMOST: Range<u64> = 1 << 62..(1 << 63) - TASKS;
/// The most that one lies below the one above it.
const STEP: u64 = 1 << 54;
/// How many marks follow a worker's, for its tasks.
const TASKS: u64 = 1 << 32;

/// A soft and a hard limit on file locks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub soft: u64,
    pub hard: u64,
}

impl Limits {
    pub fn has_mark(self) -> bool {
        MARKS.contains(&self.soft)
    }

    /// Its own mark, and the one that this was made under. A process can set both as it likes, so
    /// one that lies too far above is no such thing.
    pub fn marks(self) -> impl Iterator<Item = u64> {
        let is_above = self.hard.wrapping_sub(self.soft) <= TASKS + STEP;
        [self.soft].into_iter().chain(is_above.then_some(self.hard))
    }
}

/// A random number, so that no two on a machine are equal.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    /// The number itself.
    pub number: u64,
    /// The hard limit that goes with it, if a limit can carry it.
    pub hard_limit: Option<u64>,
    /// No process that is older has it.
    pub made_at: Birth,
}

impl Mark {
    /// The name of the variable that lists a process's marks.
    pub const VARIABLE: &str = "MULTI_ANCESTORS";

    /// One for a child that is about to start.
    pub fn for_child() -> Self {
        let random = multi_runtime::random();
        let outermost = OUTERMOST.start + random % (OUTERMOST.end - OUTERMOST.start);
        let (number, hard_limit) = match os::own_limits() {
            Ok(above) if above.has_mark() => (above.soft - TASKS - random % STEP, Some(above.soft)),
            Ok(Limits { hard: u64::MAX, .. }) => (outermost, Some(u64::MAX)),
            _ => (outermost, None),
        };
        Self {
            number,
            hard_limit: hard_limit.filter(|_| MARKS.contains(&number)),
            made_at: os::a_moment_ago(),
        }
    }

    /// That of a worker's task.
    #[must_use]
    pub fn of_task(self, task: u32) -> Self {
        let number = self.number + u64::from(task);
        Self { number, ..self }
    }

    /// Whether a process with these `limits` comes from any task of the worker that has this mark.
    #[cfg(target_os = "linux")]
    pub(super) fn covers(self, limits: Limits) -> bool {
        let tasks = self.number..self.number + TASKS;
        tasks.contains(&limits.soft) || tasks.contains(&limits.hard)
    }

    /// Whether a limit can carry it.
    pub fn fits_limit(self) -> bool {
        self.hard_limit.is_some()
    }

    /// Puts it in the limit of an unreaped child, or with 0 in this process's, if the OS allows.
    pub fn set_limit(self, pid: i32) {
        if let Some(hard) = self.hard_limit {
            let soft = self.number;
            os::set_limits(pid, Limits { soft, hard });
        }
    }

    /// The value of [`VARIABLE`](Self::VARIABLE) for the child: this process's marks, and this one.
    pub fn variable(self) -> OsString {
        let mut list = std::env::var_os(Self::VARIABLE).unwrap_or_default();
        list.push(format!(":{:x}", self.number));
        list
    }

    /// Takes it out of this process's [`VARIABLE`](Self::VARIABLE), if its limit can carry it.
    ///
    /// # Safety
    ///
    /// No other thread may read the environment.
    pub unsafe fn leave_to_limit(self) {
        let list = std::env::var(Self::VARIABLE).unwrap_or_default();
        let others = list.strip_suffix(&format!(":{:x}", self.number));
        // SAFETY: the caller vouches for it.
        unsafe {
            match others.filter(|_| self.fits_limit()) {
                Some("") => std::env::remove_var(Self::VARIABLE),
                Some(others) => std::env::set_var(Self::VARIABLE, others),
                None => {}
            }
        }
    }

    /// The numbers in an environment, whose entries each end in a NUL.
    pub(super) fn all_in(environment: &[u8]) -> Vec<u64> {
        let list = environment.split(|&byte| byte == 0).find_map(|entry| {
            let value = entry.strip_prefix(Self::VARIABLE.as_bytes())?;
            str::from_utf8(value.strip_prefix(b"=")?).ok()
        });
        let numbers = list.into_iter().flat_map(|list| list.split(':'));
        Vec::from_iter(numbers.flat_map(|it| u64::from_str_radix(it, 16)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_variable_itself_lists_marks() {
        let marks = |text: &str| Mark::all_in(text.as_bytes());
        assert_eq!(marks("A=1\0MULTI_ANCESTORS=:a:1f\0"), [10, 31]);
        assert_eq!(marks("COPY=MULTI_ANCESTORS=:a\0MULTI_ANCESTORS_2=:b\0"), []);
    }
}
