//! Who is to be told when a context is cancelled.

use super::Node;
use std::mem;
use std::sync::Weak;

pub(crate) type Callback = Box<dyn FnOnce() + Send>;

pub(super) enum Listener {
    Child(Weak<Node>),
    Callback {
        call: Callback,
        /// Library code that only wakes someone, and so may run on any thread.
        brief: bool,
        /// A forked child must not run its parent's callbacks.
        generation: u32,
    },
}

/// Slots that are reused, so that memory follows the number of live listeners.
#[derive(Default)]
pub(super) struct Listeners {
    slots: Vec<Slot>,
    /// The head of the free list; `slots.len()` if none is free.
    free: usize,
}

enum Slot {
    Used(Listener),
    Free { next: usize },
}

impl Listeners {
    pub fn insert(&mut self, listener: Listener) -> usize {
        let key = self.free;
        if let Some(&Slot::Free { next }) = self.slots.get(key) {
            self.slots[key] = Slot::Used(listener);
            self.free = next;
        } else {
            self.slots.push(Slot::Used(listener));
            self.free = self.slots.len();
        }
        key
    }

    /// `None` once the listeners have been taken.
    pub fn remove(&mut self, key: usize) -> Option<Listener> {
        let slot = self.slots.get_mut(key)?;
        let next = mem::replace(&mut self.free, key);
        mem::replace(slot, Slot::Free { next }).into_listener()
    }

    pub fn take(&mut self) -> impl Iterator<Item = Listener> + use<> {
        mem::take(self)
            .slots
            .into_iter()
            .filter_map(Slot::into_listener)
    }
}

impl Slot {
    fn into_listener(self) -> Option<Listener> {
        match self {
            Self::Used(listener) => Some(listener),
            Self::Free { .. } => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_short_lived_listeners_share_two_slots() {
        let mut listeners = Listeners::default();
        let mut older = listeners.insert(Listener::Child(Weak::new()));
        for _ in 0..1_000_000 {
            let newer = listeners.insert(Listener::Child(Weak::new()));
            assert!(listeners.remove(mem::replace(&mut older, newer)).is_some());
        }
        assert_eq!(listeners.slots.len(), 2);
        assert_eq!(listeners.take().count(), 1);
    }
}
