//! Builds a long `Vec` in one allocation.
//!
//! Serde's visitor reserves a megabyte and doubles from there, and its memory cannot be given huge
//! pages. That adds a third to the time that plain rows take to pass. Only that visitor knows the
//! type of the elements. So it is started, and when it asks for the first element this reads them
//! all, and tells it that there are none.
//!
//! Any other visitor must see the elements itself. The visitor is serde's own if the decoder has
//! just called `Deserialize` for a `Vec`, since no other crate can implement that.

use std::any::TypeId;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, transmute_copy};

use serde::de::{DeserializeSeed, SeqAccess, Visitor};

use super::access::{Parts, Source};
use crate::codec::error::{Error, Result};
use crate::codec::token::Tag;
use multi_runtime::prefer_huge_pages;

/// From this many elements on it pays.
const LONG: usize = 1 << 15;

/// Bad bytes can claim a length that they do not have, so no more is reserved for each byte.
const MOST_PER_BYTE: usize = 64;

/// Has `visitor` read `elements`. `seed` is the type of the seed that called `deserialize_seq`.
#[inline]
pub(super) fn visit<'de, V: Visitor<'de>>(
    elements: &mut Parts<'_, 'de>,
    visitor: V,
    seed: Option<TypeId>,
) -> Result<V::Value> {
    let is_long = matches!(elements.source, Source::Values) && elements.left() >= Some(LONG);
    match is_long && seed == Some(typeid::of::<PhantomData<V::Value>>()) {
        true => fill(elements, visitor),
        false => visitor.visit_seq(elements),
    }
}

/// `visitor` must come from the `Deserialize` of its own value.
#[inline(never)]
fn fill<'de, V: Visitor<'de>>(elements: &mut Parts<'_, 'de>, visitor: V) -> Result<V::Value> {
    let mut filler = Filler {
        elements,
        vec: None,
    };
    let own = visitor.visit_seq(&mut filler)?;
    Ok(filler.vec.unwrap_or(own))
}

/// Serves the visitor of `T`'s own `Deserialize`. Unless `T` is a `Vec`, it only passes calls on.
struct Filler<'a, 'b, 'de, T> {
    elements: &'a mut Parts<'b, 'de>,
    vec: Option<T>,
}

impl<'de, T> SeqAccess<'de> for Filler<'_, '_, 'de, T> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if typeid::of::<(S, T)>() != typeid::of::<(PhantomData<S::Value>, Vec<S::Value>)>() {
            return self.elements.next_element_seed(seed);
        }
        let size = size_of::<S::Value>().max(1);
        let count = self.elements.left().unwrap_or(0);
        let decoder = &mut *self.elements.decoder;
        let most = decoder.input.left().saturating_mul(MOST_PER_BYTE) / size;
        let mut vec = Vec::new();
        vec.try_reserve_exact(count.min(most))?;
        prefer_huge_pages(&mut vec);
        // SAFETY: the seed is a `PhantomData`, which is `Copy`.
        let seed = || unsafe { std::ptr::read(&seed) };
        while !decoder.input.is_at(Tag::End) {
            let element = decoder.value(seed())?;
            vec.try_reserve(1)?;
            vec.push(element);
        }
        // SAFETY: `T` is this type but for lifetimes. Those are equal too: the visitor is serde's own
        // for a `Vec`, which would have pushed these elements into a `T`.
        self.vec = Some(unsafe { transmute_copy::<Vec<S::Value>, T>(&ManuallyDrop::new(vec)) });
        Ok(None)
    }

    fn size_hint(&self) -> Option<usize> {
        self.elements.left()
    }
}
