//! The processes that come from one task or command.

use super::Birth;
use super::census::Census;
use super::mark::Mark;
use super::os::{self, Table};
use crate::child::try_reap;
use crate::{ClosedStreams, pidfd, try_poll};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

/// How long to go on with processes that outlast SIGKILL, as they do while a disk hangs.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long to go on while new ones turn up, as when each starts the next and exits.
const LONGEST: Duration = Duration::from_secs(5);

/// Finds processes, and signals them. It never counts the calling process.
#[derive(Debug, Default)]
pub struct Sweep {
    /// The marks to look for in limits, and the one in environments.
    limits: BTreeSet<u64>,
    variable: Option<Mark>,
    /// Those that have been proved to belong by their environment, or by their parent.
    known: BTreeMap<i32, Birth>,
    /// All that have been found, and not yet seen to end.
    members: BTreeSet<i32>,
    /// Those that have ended, or are not ours to signal. A zombie would be found again and again.
    ended: BTreeSet<i32>,
    /// The worker or the command, whose end is the caller's business, and whose children belong only
    /// if the caller says so.
    root: Option<i32>,
    /// Whether the last search can have missed none.
    is_complete: bool,
    /// All that it has ever set out to kill.
    targets: BTreeSet<i32>,
    /// When it began to kill, and when it last had a new target.
    times: Option<(Instant, Instant)>,
}

enum Found {
    Running,
    /// Or it is not ours to signal.
    Ended,
    /// It has gone, or its pid is another's, or its files cannot be read just now.
    Unproved,
}

impl Sweep {
    /// Takes in whatever has `mark` in its limit, or a mark that was made under it.
    pub fn add_limit(&mut self, mark: Mark) {
        self.limits.extend(mark.hard_limit.map(|_| mark.number));
    }

    /// Takes in whatever has `mark` in its environment.
    pub fn add_variable(&mut self, mark: Mark) {
        self.variable = Some(mark);
    }

    /// Leaves `root` alone, with those of its children that lack the mark.
    pub fn spare(&mut self, root: i32) {
        self.root = Some(root);
    }

    /// Spares `root`, and takes in its present descendants: all, or those whose line began `after`
    /// that. It must be this process, or an unreaped child of it.
    pub fn add_children(&mut self, root: i32, after: Option<Birth>) {
        let (_streams, table) = (ClosedStreams::hold(), Table::open());
        self.spare(root);
        let is_ours = |parent| [root, parent].contains(&own_pid());
        if let Some(status) = table.status(root).filter(|it| is_ours(it.parent)) {
            let mut children = children(&table, root, status.birth);
            children.retain(|&(_, birth)| after.is_none_or(|it| os::is_after(birth, it)));
            self.known.extend(children.iter().copied());
            self.walk(&table, Vec::from_iter(children.iter().map(|it| it.0)));
        }
    }

    /// Looks for members, with a list of processes that is newer than `moment`.
    pub fn search(&mut self, moment: Instant) {
        let (_streams, table) = (ClosedStreams::hold(), Table::open());
        let mut found = Vec::from_iter(self.members.iter().copied());
        self.is_complete = true;
        if !self.limits.is_empty() || self.variable.is_some() {
            let census = Census::since(moment, self.variable.map(|it| it.made_at), &table);
            self.is_complete = census.is_complete;
            let mut marks = Vec::from_iter(self.limits.iter().copied());
            while let Some(mark) = marks.pop() {
                for &(pid, own) in census.by_limit.get(&mark).into_iter().flatten() {
                    found.push(pid);
                    marks.extend(self.limits.insert(own).then_some(own));
                }
            }
            let listed = (self.variable).and_then(|it| census.by_variable.get(&it.number));
            for &(pid, birth) in listed.into_iter().flatten() {
                self.known.insert(pid, birth);
                found.push(pid);
            }
        }
        self.walk(&table, found);
    }

    /// Sends `signals` to each member that was found, oldest first, and reaps those that have ended
    /// as children of this process. True if none is left, and another search could find none.
    pub fn signal(&mut self, signals: &[Signal]) -> bool {
        let (_streams, table) = (ClosedStreams::hold(), Table::open());
        // Even one that has ended may have left a child that the search was too early for.
        let is_over = self.is_complete && self.members.is_empty();
        for pid in std::mem::take(&mut self.members) {
            match self.reach(&table, pid, signals) {
                Found::Running => _ = self.members.insert(pid),
                Found::Ended => _ = self.ended.insert(pid),
                Found::Unproved => {}
            }
        }
        if is_over && os::adopts_orphans() {
            // One that ended before its parent has only since become this process's child.
            for &pid in &self.ended {
                self.reach(&table, pid, &[]);
            }
        }
        is_over
    }

    /// Whether no member is left. It searches again only once those that were found have ended.
    pub fn has_ended(&mut self) -> bool {
        self.signal(&[]);
        self.members.is_empty() && {
            self.search(Instant::now());
            self.signal(&[])
        }
    }

    /// Searches, and kills the members. It gives the pause before the next call, unless none is left
    /// or it has given up.
    pub fn kill(&mut self, moment: Instant) -> Option<Duration> {
        self.search(moment);
        let has_new_target = !self.members.is_subset(&self.targets);
        self.targets.extend(&self.members);
        let (is_over, now) = (self.signal(&[Signal::SIGKILL]), Instant::now());
        let (began, last_new) = self.times.get_or_insert((now, now));
        if has_new_target {
            *last_new = now;
        }
        let waited = now - *last_new;
        (!is_over && waited < PATIENCE && now - *began < LONGEST).then_some(waited / 4)
    }

    /// Blocks until it is done with [`kill`](Self::kill).
    pub fn finish(&mut self) {
        while let Some(pause) = self.kill(Instant::now()) {
            std::thread::sleep(pause);
        }
    }

    /// Signals `pid` if it is a running member.
    fn reach(&self, table: &Table, pid: i32, signals: &[Signal]) -> Found {
        let pidfd = match pidfd::open(pid) {
            Ok(pidfd) => Some(pidfd),
            Err(_) if os::is_process(pid) => None,
            Err(_) => return Found::Ended,
        };
        let pidfd = pidfd.as_ref().map(AsFd::as_fd);
        if !self.includes(table, pid) {
            return Found::Unproved;
        }
        let polled =
            pidfd.and_then(|fd| try_poll(&[((), fd.as_raw_fd())], Some(Duration::ZERO)).ok());
        let has_ended = match polled {
            Some(ready) => Some(!ready.is_empty()),
            None => table.status(pid).map(|it| it.is_zombie),
        };
        if has_ended == Some(true) {
            try_reap(pid, pidfd);
            return Found::Ended;
        }
        let send = |signal| match pidfd {
            Some(fd) => pidfd::kill(fd, signal),
            None => kill(Pid::from_raw(pid), signal),
        };
        let sent = match signals {
            [] => send(None),
            _ => signals.iter().try_for_each(|&it| send(Some(it))),
        };
        match sent {
            Err(Errno::ESRCH | Errno::EPERM) => Found::Ended,
            // It cannot be told from a zombie, so it must not be waited for.
            _ if has_ended.is_none() && signals.contains(&Signal::SIGKILL) => Found::Ended,
            _ => Found::Running,
        }
    }

    /// Whether the process that has `pid` at this moment belongs.
    fn includes(&self, table: &Table, pid: i32) -> bool {
        let is_known = |birth: &Birth| table.status(pid).is_some_and(|it| it.birth == *birth);
        let is_marked = !self.limits.is_empty()
            && table
                .limits(pid)
                .is_ok_and(|it| it.marks().any(|mark| self.limits.contains(&mark)));
        is_marked || self.known.get(&pid).is_some_and(is_known)
    }

    /// Makes members of `pids`, and of the descendants of those that do belong.
    fn walk(&mut self, table: &Table, mut pids: Vec<i32>) {
        let mut visited = BTreeSet::from_iter(self.root.into_iter().chain([own_pid()]));
        while let Some(pid) = pids.pop() {
            if self.ended.contains(&pid) || !visited.insert(pid) {
                continue;
            }
            self.members.insert(pid);
            // The birth comes first. If the pid is reused in between, it is that of one that has gone.
            if let Some(status) = table.status(pid).filter(|_| self.includes(table, pid)) {
                for (child, birth) in children(table, pid, status.birth) {
                    self.known.insert(child, birth);
                    pids.push(child);
                }
            }
        }
    }
}

fn own_pid() -> i32 {
    std::process::id().cast_signed()
}

/// The children of the process with this `pid` and `birth`.
fn children(table: &Table, pid: i32, birth: Birth) -> Vec<(i32, Birth)> {
    let confirm = |child| {
        Some((
            child,
            table.status(child).filter(|it| it.parent == pid)?.birth,
        ))
    };
    let mut children = Vec::from_iter(table.children(pid).into_iter().filter_map(confirm));
    // If it has the pid still, it has had it all along.
    if !children.is_empty() && table.status(pid).is_none_or(|it| it.birth != birth) {
        children.clear();
    }
    children
}
