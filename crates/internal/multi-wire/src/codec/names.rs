//! The names that a message has had so far, which go by number from then on.

use std::{mem, ptr};

use super::error::Result;

/// Most messages have no more names than this, and need no allocation for them.
const FEW: usize = 8;

/// Names in the order of their numbers.
#[derive(Default)]
pub(super) struct NameList<'a> {
    /// It is filled only when the first name comes, so that a plain number pays nothing.
    first: Option<[&'a str; FEW]>,
    rest: Vec<&'a str>,
    len: usize,
}

impl<'a> NameList<'a> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn first(&self) -> &[&'a str] {
        match &self.first {
            Some(first) => &first[..self.len.min(FEW)],
            None => &[],
        }
    }

    #[inline]
    pub(super) fn get(&self, number: usize) -> Option<&'a str> {
        let later = || self.rest.get(number.wrapping_sub(FEW));
        self.first().get(number).or_else(later).copied()
    }

    #[inline]
    pub(super) fn push(&mut self, name: &'a str) -> Result {
        if self.len < FEW {
            self.first.get_or_insert([""; FEW])[self.len] = name;
        } else {
            self.rest.try_reserve(1)?;
            self.rest.push(name);
        }
        self.len += 1;
        Ok(())
    }

    /// Forgets all but the first `len`, which must be no more than it has.
    pub(super) fn truncate(&mut self, len: usize) {
        self.len = len;
        self.rest.truncate(len.saturating_sub(FEW));
    }
}

/// The numbers of the names that an encoder has written.
///
/// A large value looks up every field of every row, which would take a `HashMap` longer than all the
/// rest of the encoding. So the first few names are searched in order, and the others are in a plain
/// hash table that is at most half full.
#[derive(Default)]
pub(super) struct NameNumbers {
    first: Option<[&'static str; FEW]>,
    /// Their number is zero or a power of two.
    slots: Vec<Option<(&'static str, usize)>>,
    len: usize,
}

/// The program chooses its own names, so this need not withstand an attacker.
#[inline]
fn hash(name: &str) -> usize {
    let bytes = name.as_bytes();
    let sample = match *bytes {
        [] => 0,
        [first, ..] => {
            let (middle, last) = (bytes[bytes.len() / 2], bytes[bytes.len() - 1]);
            u32::from_le_bytes([first, middle, last, bytes.len() as u8])
        }
    };
    (u64::from(sample).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize
}

/// One literal mostly has one address, but need not.
#[inline]
fn is_same(known: &str, name: &str) -> bool {
    ptr::eq(known, name) || known == name
}

impl NameNumbers {
    /// The number of `name`, if this very literal is among the first few.
    #[inline(always)]
    pub(super) fn find_quickly(&self, name: &'static str) -> Option<usize> {
        let first = self.first.as_ref()?;
        let number = first.iter().position(|&known| ptr::eq(known, name))?;
        (number < self.len).then_some(number)
    }

    /// The number of `name`. If it has none yet, this gives `None`, and it gets the next.
    #[inline]
    pub(super) fn find_or_add(&mut self, name: &'static str) -> Option<usize> {
        let (first, len) = (self.first.get_or_insert([""; FEW]), self.len);
        let mut known = first.iter().take(len);
        if let Some(number) = known.position(|known| is_same(known, name)) {
            return Some(number);
        }
        if len < FEW {
            first[len] = name;
        } else {
            if 2 * (len - FEW) >= self.slots.len() {
                self.grow();
            }
            match self.slot(name) {
                Some((_, number)) => return Some(*number),
                empty => *empty = Some((name, len)),
            }
        }
        self.len += 1;
        None
    }

    /// The slot that has `name`, or else the empty one where it belongs.
    #[inline]
    fn slot(&mut self, name: &'static str) -> &mut Option<(&'static str, usize)> {
        let mask = self.slots.len() - 1;
        let mut at = hash(name) & mask;
        while self.slots[at].is_some_and(|(known, _)| !is_same(known, name)) {
            at = (at + 1) & mask;
        }
        &mut self.slots[at]
    }

    #[cold]
    fn grow(&mut self) {
        let size = 4 * self.slots.len().max(FEW);
        let old = mem::replace(&mut self.slots, vec![None; size]);
        for (name, number) in old.into_iter().flatten() {
            *self.slot(name) = Some((name, number));
        }
    }
}
