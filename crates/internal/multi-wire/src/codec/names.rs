//! The names that a message has had so far, which go by number from then on.

use std::collections::HashMap;
use std::hash::BuildHasherDefault;
use std::ptr;

use super::compare::Mixer;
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
/// A large value looks up every field of every row. So the first few names are searched in order,
/// and the table of the others has a quicker hash than std's.
#[derive(Default)]
pub(super) struct NameNumbers {
    first: Option<[&'static str; FEW]>,
    rest: HashMap<&'static str, usize, BuildHasherDefault<Mixer>>,
    len: usize,
}

impl NameNumbers {
    /// The number of `name`, if this very literal is among the first few. One literal mostly has one
    /// address, but need not.
    #[inline(always)]
    pub(super) fn find_quickly(&self, name: &'static str) -> Option<usize> {
        let first = self.first.as_ref()?;
        let number = first.iter().position(|&known| ptr::eq(known, name))?;
        (number < self.len).then_some(number)
    }

    /// The number of `name`. If it has none yet, this gives `None`, and it gets the next.
    #[inline]
    pub(super) fn find_or_add(&mut self, name: &'static str) -> Option<usize> {
        if let Some(&number) = self.rest.get(name) {
            return Some(number);
        }
        let first = self.first.get_or_insert([""; FEW]);
        if let Some(number) = first.iter().take(self.len).position(|&known| known == name) {
            return Some(number);
        }
        match first.get_mut(self.len) {
            Some(free) => *free = name,
            None => _ = self.rest.insert(name, self.len),
        }
        self.len += 1;
        None
    }
}
