//! Who has which of a pool's workers, and who is in line for one.

use crate::squad::Worker;
use multi_core::Context;
use multi_core::backend::wake_on_cancel;
use multi_runtime::{LocalEvent, Lock};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// A seat's number, and its worker if it has one.
type Place = (usize, Option<Box<Worker>>);

/// A seat that comes free goes straight to the first in line, so nobody is overtaken.
pub(super) struct Roster {
    line: Lock<Line>,
    /// Whether anyone is in line.
    wanted: AtomicBool,
}

struct Line {
    /// Empty seats come first, and the last is taken first.
    free: VecDeque<Place>,
    waiting: VecDeque<Arc<Ticket>>,
}

#[derive(Default)]
struct Ticket {
    place: Lock<Option<Place>>,
    served: AtomicBool,
    event: LocalEvent,
}

/// The right to one of a pool's workers. Dropping it leaves the seat empty for the next caller.
pub(crate) struct Seat {
    roster: Arc<Roster>,
    number: usize,
    worker: Option<Box<Worker>>,
}

impl Roster {
    pub fn new(seats: usize) -> Arc<Self> {
        let line = Line {
            free: (0..seats).map(|number| (number, None)).collect(),
            waiting: VecDeque::new(),
        };
        Arc::new(Self {
            line: Lock::new(line),
            wanted: AtomicBool::new(false),
        })
    }

    fn seat(self: &Arc<Self>, (number, worker): Place) -> (Seat, Option<Box<Worker>>) {
        (
            Seat {
                roster: Arc::clone(self),
                number,
                worker: None,
            },
            worker,
        )
    }

    pub fn try_take(self: &Arc<Self>) -> Option<(Seat, Option<Box<Worker>>)> {
        let place = self.line.lock().free.pop_back();
        place.map(|place| self.seat(place))
    }

    /// Blocks until it is the caller's turn. `None` if `context` ends first.
    pub fn take(self: &Arc<Self>, context: &Context) -> Option<(Seat, Option<Box<Worker>>)> {
        let mut line = self.line.lock();
        if let Some(place) = line.free.pop_back() {
            return Some(self.seat(place));
        }
        let ticket = Arc::new(Ticket::default());
        line.waiting.push_back(Arc::clone(&ticket));
        self.wanted.store(true, Relaxed);
        drop(line);

        let copy = Arc::clone(&ticket);
        let _guard = wake_on_cancel(context, move || copy.event.notify());
        ticket.event.wait_until(None, || {
            ticket.served.load(Relaxed) || context.is_cancelled()
        });
        let mut line = self.line.lock();
        let place = ticket.place.lock().take();
        if place.is_none() {
            line.waiting.retain(|other| !Arc::ptr_eq(other, &ticket));
            self.wanted.store(!line.waiting.is_empty(), Relaxed);
        }
        place.map(|place| self.seat(place))
    }

    fn release(&self, place: Place) {
        let mut line = self.line.lock();
        match line.waiting.pop_front() {
            Some(ticket) => {
                *ticket.place.lock() = Some(place);
                ticket.served.store(true, Relaxed);
                self.wanted.store(!line.waiting.is_empty(), Relaxed);
                drop(line);
                ticket.event.notify();
            }
            None if place.1.is_some() => line.free.push_back(place),
            None => line.free.push_front(place),
        }
    }
}

impl Seat {
    pub(super) fn number(&self) -> usize {
        self.number
    }

    /// Whether anyone is in line.
    pub fn is_wanted(&self) -> bool {
        self.roster.wanted.load(Relaxed)
    }

    pub fn give_back(mut self, worker: Box<Worker>) {
        self.worker = Some(worker);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.roster.release((self.number, self.worker.take()));
    }
}
