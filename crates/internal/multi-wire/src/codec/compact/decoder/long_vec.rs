//! Builds a long `Vec` in one allocation.
//!
//! Serde's visitor reserves a megabyte and doubles from there, a page fault at a time, which takes
//! a third of the time that plain rows need. Only that visitor knows the type of the elements. So
//! it is started, and when it asks for the first element this reads them all, and tells it that
//! there are none.

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, transmute_copy};

use serde::de::{DeserializeSeed, SeqAccess, Visitor};

use super::access::Elements;
use crate::codec::error::{Error, Result};
use crate::codec::raw;
use multi_runtime::prefer_huge_pages;

/// From this many elements on it pays.
pub(super) const LONG: usize = 1 << 15;

/// Bad bytes can claim a length that they do not have, so no more is reserved for each byte.
const MOST_PER_BYTE: usize = 64;

#[inline(never)]
pub(super) fn visit<'de, V: Visitor<'de>>(
    elements: &mut Elements<'_, 'de>,
    visitor: V,
) -> Result<V::Value> {
    assert!(raw::is_vec_visitor::<V>());
    let mut filler = Filler {
        elements,
        vec: None,
    };
    let own = visitor.visit_seq(&mut filler)?;
    Ok(filler.vec.unwrap_or(own))
}

/// Serves only serde's own visitor of the `Vec` type `T`.
struct Filler<'a, 'b, 'de, T> {
    elements: &'a mut Elements<'b, 'de>,
    vec: Option<T>,
}

impl<'de, T> SeqAccess<'de> for Filler<'_, '_, 'de, T> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if typeid::of::<(S, T)>() != typeid::of::<(PhantomData<S::Value>, Vec<S::Value>)>() {
            return self.elements.next_element_seed(seed);
        }
        let bytes = self.elements.decoder.rest.len();
        let most = bytes.saturating_mul(MOST_PER_BYTE);
        let count = self.elements.left.min(most / size_of::<S::Value>().max(1));
        let mut vec = Vec::new();
        if vec.try_reserve_exact(count).is_ok() {
            prefer_huge_pages(&mut vec);
        }
        // SAFETY: the seed is a `PhantomData`, which is `Copy`.
        let seed = || unsafe { std::ptr::read(&seed) };
        while let Some(element) = self.elements.next_element_seed(seed())? {
            vec.push(element);
        }
        // SAFETY: `T` is this type but for lifetimes. Those are equal too, since the visitor would
        // have pushed these elements into a `T`.
        self.vec = Some(unsafe { transmute_copy::<Vec<S::Value>, T>(&ManuallyDrop::new(vec)) });
        Ok(None)
    }
}
