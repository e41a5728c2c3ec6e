//! One look at every process, which all the sweeps that wait for it share.

use super::mark::Mark;
use super::os::{self, Table};
use super::{Birth, Status};
use multi_runtime::{LocalEvent, Lock, PerProcess};
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::time::Instant;

/// How often one census lists the processes, at most.
const LISTINGS: usize = 4;

/// Those without environments, and those with. Reading one waits for its process's memory, which
/// can take as long as a disk does, so sweeps that need none do not wait for that.
static SHARED: PerProcess<[(Lock<Latest>, LocalEvent); 2]> = PerProcess::new();

/// A process in a list: its pid, and if the OS has one, a number that the pid's next holder lacks.
pub(super) type Listed = (i32, Option<u64>);

/// What earlier censuses have read: a status, and perhaps the marks in the environment.
type Files = BTreeMap<Listed, (Status, Option<Vec<u64>>)>;

/// What can be told of a process's environment.
pub(super) enum Environment {
    /// Its entries each end in a NUL. It has none if it is not ours to read.
    Read(Vec<u8>),
    /// The process is in the middle of an `exec`.
    #[cfg_attr(target_os = "macos", expect(dead_code))]
    Changing,
    Gone,
}

#[derive(Default)]
struct Latest {
    census: Option<Arc<Census>>,
    is_being_taken: bool,
    /// The earliest `reads_from` of those who wait for the next.
    wanted: Option<Birth>,
    files: Files,
}

/// Which processes had which marks.
pub(super) struct Census {
    began: Instant,
    /// It has the environments of the processes that were started since then.
    reads_from: Option<Birth>,
    /// By the mark in either limit: the pids, each with its own mark.
    pub by_limit: BTreeMap<u64, Vec<(i32, u64)>>,
    pub by_variable: BTreeMap<u64, Vec<(i32, Birth)>>,
    /// If not, a process may have slipped through.
    pub is_complete: bool,
}

impl Census {
    /// One that began after `moment`. One thread takes it, and all that wait get it at once.
    pub fn since(moment: Instant, reads_from: Option<Birth>, table: &Table) -> Arc<Self> {
        let (latest, taken) = &SHARED.get()[usize::from(reads_from.is_some())];
        let serves = |it: &Arc<Self>| it.began > moment && it.reads_from <= reads_from;
        let (mut found, mut turn) = (None, None);
        taken.sleep_until(None, || {
            let mut latest = latest.lock();
            found = latest.census.clone().filter(serves);
            if found.is_none() {
                latest.wanted = latest.wanted.into_iter().chain(reads_from).min();
                if !mem::replace(&mut latest.is_being_taken, true) {
                    turn = Some((latest.wanted.take(), mem::take(&mut latest.files)));
                }
            }
            found.is_some() || turn.is_some()
        });
        let Some((wanted, mut files)) = turn else {
            return found.expect("the wait has ended");
        };
        let census = Arc::new(Self::take(wanted, &mut files, table));
        let mut latest = latest.lock();
        latest.census = Some(Arc::clone(&census));
        (latest.is_being_taken, latest.files) = (false, files);
        drop(latest);
        taken.notify();
        census
    }

    fn take(reads_from: Option<Birth>, files: &mut Files, table: &Table) -> Self {
        let mut census = Self {
            began: Instant::now(),
            reads_from,
            by_limit: BTreeMap::new(),
            by_variable: BTreeMap::new(),
            is_complete: false,
        };
        let mut seen = BTreeSet::new();
        for _ in 0..LISTINGS {
            census.is_complete = true;
            let Some(listing) = table.list() else {
                // A limit can be asked for by number, which takes no file.
                os::likely_pids().for_each(|pid| _ = census.note_limits(pid, table));
                break;
            };
            for listed in listing {
                if seen.insert(listed) {
                    // One that has gone since the listing may have started another first.
                    census.is_complete &= census.note_limits(listed.0, table);
                    if !census.note_variable(listed, files, table) {
                        seen.remove(&listed);
                    }
                }
            }
            if census.is_complete {
                break;
            }
        }
        files.retain(|listed, _| listed.1.is_some() && seen.contains(listed));
        census
    }

    /// False if it has gone. A zombie keeps its limit, so its sweep knows to look again.
    fn note_limits(&mut self, pid: i32, table: &Table) -> bool {
        let limits = table.limits(pid);
        if let Ok(limits) = limits
            && limits.has_mark()
        {
            for mark in limits.marks() {
                let holders = self.by_limit.entry(mark).or_default();
                holders.push((pid, limits.soft));
            }
        }
        limits.err() != Some(nix::Error::ESRCH)
    }

    /// False if it must be asked again. The birth is read first: if the pid is reused before the
    /// environment is read, the marks go to a process that has gone.
    fn note_variable(&mut self, listed: Listed, files: &mut Files, table: &Table) -> bool {
        let (Some(reads_from), (pid, _)) = (self.reads_from, listed) else {
            return true;
        };
        let known = files.remove(&listed).filter(|it| !it.0.is_bare_fork);
        let Some((status, mut marks)) = known.or_else(|| Some((table.status(pid)?, None))) else {
            self.is_complete = false;
            return true;
        };
        if marks.is_none() && status.birth >= reads_from {
            let environment = table.environment(pid);
            self.is_complete &= matches!(environment, Environment::Read(_));
            match environment {
                Environment::Read(bytes) => marks = Some(Mark::all_in(&bytes)),
                Environment::Gone => marks = Some(Vec::new()),
                Environment::Changing => return false,
            }
        }
        for &mark in marks.iter().flatten() {
            let holders = self.by_variable.entry(mark).or_default();
            holders.push((pid, status.birth));
        }
        files.insert(listed, (status, marks));
        true
    }
}
