//! The rules of `map`, `map_each` and `stream`: when to read, when to stop, and in what order
//! outcomes leave.
//!
//! The *window* holds the items that have been read, and whose outcomes have not been handed over.
//! Nothing here knows of threads, processes, locks or clocks.

use std::collections::VecDeque;
use std::time::Duration;

/// The size of the window, for each worker, while items are slow.
const PER_WORKER: usize = 4;

/// How far a window may reach.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bounds {
    pub workers: usize,
    /// The size that the user has fixed.
    pub read_ahead: Option<usize>,
    /// The size that it may grow to otherwise.
    pub largest: usize,
}

/// What is known of the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Input {
    Open,
    Ended,
    /// It is no longer read, because of a cancellation.
    CutShort,
}

/// What a stream gives next.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Next<R> {
    Outcome(usize, R),
    /// The last outcome of a stream that was cut short, for the first index that was not read.
    CutShort(usize),
    End,
    /// Nothing yet.
    Pending,
}

#[derive(Debug)]
pub(super) struct Window<R> {
    bounds: Bounds,
    /// How many items it takes to pay for handing them over.
    size: usize,
    read: usize,
    handed_over: usize,
    /// When the current measurement began, and how many results have come since. Those that leave
    /// say nothing of speed: behind a slow item, many leave at once.
    lap: (Duration, usize),
    input: Input,
    held: Held<R>,
}

/// The results that have come, and have not been handed over.
#[derive(Debug)]
enum Held<R> {
    /// By index, from the next one due.
    InOrder(VecDeque<Option<R>>),
    AsTheyCame(VecDeque<(usize, R)>),
}

impl<R> Window<R> {
    pub fn new(bounds: Bounds) -> Self {
        Self {
            bounds,
            size: bounds.workers.saturating_mul(PER_WORKER),
            read: 0,
            handed_over: 0,
            lap: (Duration::ZERO, 0),
            input: Input::Open,
            held: Held::InOrder(VecDeque::new()),
        }
    }

    /// How many items it may hold.
    #[inline]
    pub fn capacity(&self) -> usize {
        let fixed = self.bounds.read_ahead;
        fixed.map_or(self.size, |items| items.max(self.bounds.workers))
    }

    /// The first index that may not be read yet.
    #[inline]
    pub fn end(&self) -> usize {
        self.handed_over.saturating_add(self.capacity())
    }

    /// The next index to read.
    #[inline]
    pub fn read(&self) -> usize {
        self.read
    }

    #[inline]
    pub fn input(&self) -> Input {
        self.input
    }

    /// How many items a worker may be given at a time.
    pub fn batch(&self) -> usize {
        let share = (self.size / PER_WORKER).min(self.capacity());
        (share / self.bounds.workers).max(1)
    }

    /// Notes that `read` items have been read in all.
    #[inline]
    pub fn advance(&mut self, read: usize, input: Input) {
        if self.input == Input::Open {
            (self.read, self.input) = (read, input);
        }
    }

    /// Whether there is no more to read or to wait for.
    pub fn is_done(&self) -> bool {
        self.input != Input::Open && self.handed_over == self.read
    }

    /// Counts outcomes that were handed over as they came, and never held.
    #[inline]
    pub fn pass(&mut self, outcomes: usize) {
        self.handed_over += outcomes;
        self.lap.1 += outcomes;
    }

    /// Grows while a whole window passes too quickly to pay for its batches, each of which takes
    /// `cost` to hand over. Shrinks when it takes far longer. `now` counts from the start.
    pub fn adapt(&mut self, now: Duration, cost: Duration) {
        let smallest = self.bounds.workers.saturating_mul(PER_WORKER);
        let (time, passed) = (now.saturating_sub(self.lap.0), self.lap.1);
        // A lap is `PER_WORKER` batches on each worker, and handing over may take a tenth of it.
        let aim = (cost.as_nanos() * PER_WORKER as u128 * 10).max(1);
        let lap = time.as_nanos() * self.size as u128 / passed.max(1) as u128;
        let halvings = (time.as_nanos() / (4 * aim)).min(32);
        if halvings > 0 && passed < self.size.saturating_mul(2) {
            self.size = (self.size >> halvings).max(smallest);
        } else if passed < self.size {
            return;
        } else if lap < aim {
            let factor = 1 << (aim / lap.max(1)).clamp(2, 8).ilog2();
            let size = self.size.saturating_mul(factor);
            self.size = size.min(self.bounds.largest).max(smallest);
        }
        self.lap = (now, 0);
    }

    /// Keeps the result of the item `index` until its turn.
    #[inline]
    pub fn hold(&mut self, index: usize, result: R) {
        self.lap.1 += 1;
        match &mut self.held {
            Held::InOrder(places) => place(places, index - self.handed_over, result),
            Held::AsTheyCame(results) => results.push_back((index, result)),
        }
    }

    /// From now on results leave as they come.
    pub fn drop_order(&mut self) {
        if let Held::InOrder(places) = &mut self.held {
            let numbered = (self.handed_over..).zip(places.drain(..));
            let results = numbered.filter_map(|(index, result)| Some((index, result?)));
            self.held = Held::AsTheyCame(results.collect());
        }
    }

    #[inline]
    pub fn next(&mut self) -> Next<R> {
        let due = match &mut self.held {
            Held::InOrder(places) => {
                let result = places.front_mut().and_then(Option::take);
                result.map(|result| (places.pop_front(), (self.handed_over, result)).1)
            }
            Held::AsTheyCame(results) => results.pop_front(),
        };
        if let Some((index, result)) = due {
            self.handed_over += 1;
            return Next::Outcome(index, result);
        }
        match self.input {
            _ if !self.is_done() => Next::Pending,
            Input::CutShort => {
                self.input = Input::Ended;
                Next::CutShort(self.read)
            }
            _ => Next::End,
        }
    }
}

#[inline]
fn place<R>(places: &mut VecDeque<Option<R>>, at: usize, result: R) {
    if at < places.len() {
        places[at] = Some(result);
    } else {
        places.resize_with(at, || None);
        places.push_back(Some(result));
    }
}

#[cfg(test)]
mod tests;
