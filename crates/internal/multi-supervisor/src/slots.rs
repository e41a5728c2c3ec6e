//! A set's workers, with the lists that let a step visit only those to which something has happened.

use crate::worker::Worker;
use multi_jobs::Ticket;
use multi_os::clock::{Moment, NEVER};
use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::os::fd::RawFd;

/// What a worker was doing when it was last visited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Starting,
    Idle,
    Busy,
    Ending,
}

enum Slot {
    Empty,
    /// A worker is being started with the set's lock released. It may claim jobs meanwhile.
    Reserved(VecDeque<Ticket>),
    Taken {
        worker: Box<Worker>,
        activity: Activity,
        due: Moment,
    },
}

#[derive(Default)]
pub(crate) struct Slots {
    slots: Vec<Slot>,
    empty: BTreeSet<usize>,
    /// How many workers have each [`Activity`].
    counts: [usize; 4],
    /// The idle workers. The last has become so most recently.
    idle: Vec<usize>,
    /// When each worker must be visited, even if it sends nothing.
    timers: BTreeSet<(Moment, usize)>,
    /// The workers that have a descriptor to poll for their end.
    with_handle: Vec<usize>,
    /// The workers that the next step visits. One may be listed twice.
    pub to_visit: Vec<usize>,
}

impl Slots {
    /// One more than the highest slot that has ever been used.
    pub fn end(&self) -> usize {
        self.slots.len()
    }

    pub fn workers(&self) -> usize {
        self.counts.iter().sum()
    }

    pub fn reserved(&self) -> usize {
        self.slots.len() - self.empty.len() - self.workers()
    }

    pub fn count(&self, activity: Activity) -> usize {
        self.counts[activity as usize]
    }

    pub fn idle(&self) -> &[usize] {
        &self.idle
    }

    pub fn get(&self, slot: usize) -> Option<(&Worker, Activity)> {
        match self.slots.get(slot)? {
            Slot::Taken {
                worker, activity, ..
            } => Some((worker, *activity)),
            _ => None,
        }
    }

    pub fn get_mut(&mut self, slot: usize) -> Option<&mut Worker> {
        match self.slots.get_mut(slot)? {
            Slot::Taken { worker, .. } => Some(worker),
            _ => None,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Worker> {
        (0..self.end()).filter_map(|slot| Some(self.get(slot)?.0))
    }

    /// Where the tickets go of the jobs that `slot` claims.
    pub fn tickets_of(&mut self, slot: usize) -> Option<&mut VecDeque<Ticket>> {
        match self.slots.get_mut(slot)? {
            Slot::Empty => None,
            Slot::Reserved(tickets) => Some(tickets),
            Slot::Taken { worker, .. } => Some(&mut worker.jobs),
        }
    }

    /// Reserves the lowest empty slot.
    pub fn reserve(&mut self) -> usize {
        let slot = self.empty.pop_first().unwrap_or_else(|| {
            self.slots.push(Slot::Empty);
            self.slots.len() - 1
        });
        self.slots[slot] = Slot::Reserved(VecDeque::new());
        slot
    }

    /// Empties a reserved slot, and gives the tickets of the jobs that it has claimed.
    pub fn release(&mut self, slot: usize) -> VecDeque<Ticket> {
        let Slot::Reserved(tickets) = mem::replace(&mut self.slots[slot], Slot::Empty) else {
            panic!("the slot was not reserved");
        };
        self.empty.insert(slot);
        tickets
    }

    /// Puts `worker` in the slot that was reserved for it.
    pub fn insert(&mut self, mut worker: Box<Worker>) {
        let (slot, activity) = (worker.slot, Activity::Starting);
        worker.jobs.extend(self.release(slot));
        self.empty.remove(&slot);
        self.with_handle
            .extend(worker.process.handle().map(|_| slot));
        self.counts[activity as usize] += 1;
        self.slots[slot] = Slot::Taken {
            worker,
            activity,
            due: NEVER,
        };
        self.note_change(slot);
    }

    pub fn remove(&mut self, slot: usize) -> Box<Worker> {
        let Slot::Taken {
            worker,
            activity,
            due,
        } = mem::replace(&mut self.slots[slot], Slot::Empty)
        else {
            panic!("the slot has no worker");
        };
        self.counts[activity as usize] -= 1;
        self.timers.remove(&(due, slot));
        self.idle.retain(|&it| it != slot);
        self.with_handle.retain(|&it| it != slot);
        self.empty.insert(slot);
        worker
    }

    /// Says that a worker has been changed outside a visit, so that it needs one.
    pub fn note_change(&mut self, slot: usize) {
        self.update(slot, None);
        self.to_visit.push(slot);
    }

    /// Brings the lists up to date with a worker, and with `next_visit` sets its timer.
    pub fn update(&mut self, slot: usize, next_visit: Option<Moment>) {
        let Some(Slot::Taken {
            worker,
            activity,
            due,
        }) = self.slots.get_mut(slot)
        else {
            return;
        };
        let before = mem::replace(activity, worker.activity());
        self.counts[before as usize] -= 1;
        self.counts[*activity as usize] += 1;
        match (before == Activity::Idle, *activity == Activity::Idle) {
            (false, true) => self.idle.push(slot),
            (true, false) => self.idle.retain(|&it| it != slot),
            _ => {}
        }
        if let Some(next_visit) = next_visit.filter(|it| it != due) {
            self.timers.remove(&(mem::replace(due, next_visit), slot));
            self.timers
                .extend((next_visit != NEVER).then_some((next_visit, slot)));
        }
    }

    pub fn remove_repeated_visits(&mut self) {
        self.to_visit.sort_unstable();
        self.to_visit.dedup();
    }

    pub fn visit_all(&mut self) {
        self.to_visit.extend(0..self.slots.len());
    }

    /// Adds to `to_visit` the workers whose timers have run out.
    pub fn visit_due(&mut self, now: Moment) {
        let due = self.timers.iter().take_while(|&&(at, _)| at <= now);
        self.to_visit.extend(due.map(|&(_, slot)| slot));
    }

    pub fn next_due(&self) -> Moment {
        self.timers.first().map_or(NEVER, |&(at, _)| at)
    }

    /// Whether some worker could die with no descriptor to tell of it.
    pub fn lacks_handles(&self) -> bool {
        self.with_handle.len() < self.workers()
    }

    /// The pid and the descriptor to poll of each worker that is ending, or was started after
    /// `moment`.
    pub fn handles(&self, moment: Moment) -> Vec<(i32, RawFd)> {
        let workers = self
            .with_handle
            .iter()
            .filter_map(|&slot| Some(self.get(slot)?.0));
        workers
            .filter(|it| !it.may_have_ended && (it.life.is_ending() || it.started_at > moment))
            .filter_map(|it| Some((it.process.pid(), it.process.handle()?)))
            .collect()
    }

    pub fn slot_of(&self, pid: i32) -> Option<usize> {
        let with_handle = self.with_handle.iter().copied();
        with_handle.chain(0..self.end()).find(|&slot| {
            self.get(slot)
                .is_some_and(|(it, _)| it.process.pid() == pid)
        })
    }
}
