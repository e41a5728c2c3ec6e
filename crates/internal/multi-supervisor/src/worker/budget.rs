//! A confined worker's `memory_limit` and `cpu_limit`, by its parent's own measure.
//!
//! A sound worker keeps to them more closely by itself. But it can raise the limits that it has set.

use super::Worker;
use multi_link::life::Order;
use multi_link::{Broken, CONFINED, LastWords, Message, Why};
use multi_os::clock::Moment;
use multi_os::descendants::children_of;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;
use std::{fs, mem};

/// For the library's own buffers, and for what std needs to print a backtrace.
const SLACK: u64 = 16 << 20;
const SLACK_FOR_BACKTRACES: u64 = 512 << 20;
/// The OS counts in whole seconds, and is to come first.
const CPU_SLACK: Duration = Duration::from_secs(2);
/// About what the kernel keeps for a thread.
const KIB_PER_THREAD: u64 = 24;

pub(super) struct Budget {
    /// Its memory when it was confined, and then when it became ready.
    base: u64,
    slack: u64,
    /// The length of the last argument that it has asked for.
    pub argument: u64,
    /// Its CPU time at the last check.
    cpu_time: Option<Duration>,
    /// What it was doing then, and its CPU time when it was first seen at that.
    stage: Option<((usize, bool), Duration)>,
}

/// The private memory of a process, with what it can hide from `statm`: in swap, in page tables, in threads,
/// or behind a first thread that has exited.
fn held_by(pid: i32) -> Option<u64> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    threads.into_iter().find_map(|thread| {
        let status = fs::read(thread.path().join("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |key| {
            let value = status.lines().find_map(|line| line.strip_prefix(key))?;
            value.split_whitespace().next()?.parse::<u64>().ok()
        };
        // gVisor has only the second.
        let resident = field("RssAnon:").or_else(|| field("VmRSS:"))?;
        let [swap, tables, threads] =
            ["VmSwap:", "VmPTE:", "Threads:"].map(|it| field(it).unwrap_or(0));
        Some((resident + swap + tables + threads * KIB_PER_THREAD) << 10)
    })
}

impl Worker {
    /// Takes in the frame in which it says that it is confined, and lets it go on.
    pub(super) fn note_confined(&mut self, message: &Message, now: Moment) -> Result<(), Broken> {
        let confined = self.confined.as_mut().filter(|it| it.budget.is_none());
        let (confined, words) =
            (confined.zip(LastWords::decode(&message.body))).ok_or(Broken::Corrupt)?;
        self.options
            .confinement
            .iter()
            .for_each(|it| it.believe(&words));
        confined.budget = Some(Budget {
            base: u64::MAX,
            slack: if words.prints_backtraces {
                SLACK_FOR_BACKTRACES
            } else {
                SLACK
            },
            argument: 0,
            cpu_time: None,
            stage: None,
        });
        let (options, pid) = (&self.options, self.process.pid());
        let is_limited = options.memory_limit.is_some() || options.cpu_limit.is_some();
        let shows_forks = || {
            multi_os::shows_own_pids()
                && fs::read(format!("/proc/{pid}/task/{pid}/children")).is_ok()
        };
        match is_limited && options.fork_each_call && !shows_forks() {
            true => self.obey(Order::Kill(Why::Unmeasured), None, now),
            false => self.measure_base(now),
        }
        if self.life.killed().is_none() {
            self.header().orders.acknowledged.store(CONFINED, Release);
        }
        Ok(())
    }

    /// Has its limit count from the memory that it has now.
    pub(super) fn measure_base(&mut self, now: Moment) {
        let Some(ceiling) = self.ceiling() else {
            return;
        };
        // There the limit is for the forks alone.
        let most = if self.options.fork_each_call {
            u64::MAX
        } else {
            ceiling
        };
        let held = held_by(self.process.pid()).filter(|_| multi_os::shows_own_pids());
        match held.zip(self.confined.as_mut().and_then(|it| it.budget.as_mut())) {
            Some((held, budget)) => budget.base = held.min(most),
            None => self.obey(Order::Kill(Why::Unmeasured), None, now),
        }
    }

    /// The most memory that the process of a sound task has now, if its parent keeps such a limit.
    fn ceiling(&self) -> Option<u64> {
        let (confined, limit) = (self.confined.as_ref()?, self.options.memory_limit? as u64);
        let budget = confined.budget.as_ref()?;
        let most_growth = self.options.recycle_above.map_or(limit / 4, |it| it as u64);
        let growth = match self.options.fork_each_call {
            true => 0,
            false => most_growth.min(limit.saturating_mul(confined.answered as u64)),
        };
        // Page tables take a 512th of what they map.
        let parts = [growth, limit, limit / 256, budget.argument, budget.slack];
        Some(parts.into_iter().fold(budget.base, u64::saturating_add))
    }

    /// Kills a confined worker that is past a limit, or whose task's fork is.
    pub fn check_budget(&mut self, now: Moment) {
        let (pid, ceiling, has_job) = (self.process.pid(), self.ceiling(), !self.jobs.is_empty());
        let most_cpu = self
            .options
            .cpu_limit
            .map(|it| it.saturating_add(CPU_SLACK));
        let Some((answered, Some(budget))) =
            (self.confined.as_mut()).map(|it| (it.answered, &mut it.budget))
        else {
            return;
        };
        // Each process that may have run a task, with the CPU time which that has taken.
        let mut tasks = Vec::new();
        if !self.options.fork_each_call {
            let (time, stage) = (multi_os::cpu_time_of(pid), (answered, has_job));
            budget.stage.take_if(|it| it.0 != stage);
            let (_, before) = *budget
                .stage
                .get_or_insert((stage, time.unwrap_or_default()));
            let has_run = mem::replace(&mut budget.cpu_time, time) != time || time.is_none();
            tasks.extend(has_run.then_some((pid, time.map(|it| it.saturating_sub(before)))));
        } else if has_job {
            // Between the two is the fork that relays.
            let forks = children_of(pid).into_iter().flat_map(children_of);
            tasks.extend(forks.map(|fork| (fork, multi_os::cpu_time_of(fork))));
        }
        for (task, time) in tasks {
            if ceiling.is_some_and(|most| held_by(task) > Some(most)) {
                return self.obey(Order::Kill(Why::Memory), None, now);
            } else if most_cpu.is_some_and(|most| time > Some(most)) {
                return self.obey(Order::Kill(Why::Cpu), None, now);
            }
        }
    }
}
