//! Builds a long `Vec` in one allocation.
//!
//! Serde's visitor reserves a megabyte and doubles from there, a page fault at a time, which takes
//! a third of the time that plain rows need. Only that visitor knows the type of the elements. So
//! it is started, and when it asks for the first element this reads them all, and tells it that
//! there are none.

use std::any::type_name;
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

/// Whether [`visit`] can read `elements` for a `V`, and should.
#[inline]
pub(super) fn pays<V>(elements: &Parts<'_, '_>) -> bool {
    matches!(elements.source, Source::Values)
        && elements.left().is_some_and(|len| len >= LONG)
        && is_vec_visitor::<V>()
}

/// Whether `V` is serde's own visitor for a `Vec`.
fn is_vec_visitor<V>() -> bool {
    macro_rules! in_crate {
        ($name:literal) => {
            type_name::<V>().starts_with(concat!(
                $name,
                "::de::impls::<impl ",
                $name,
                "::de::Deserialize<'_> for alloc::vec::Vec<"
            )) || type_name::<V>().starts_with(concat!(
                $name,
                "::de::impls::<impl ",
                $name,
                "::de::Deserialize for alloc::vec::Vec<"
            ))
        };
    }
    in_crate!("serde_core") || in_crate!("serde")
}

#[inline(never)]
pub(super) fn visit<'de, V: Visitor<'de>>(
    elements: &mut Parts<'_, 'de>,
    visitor: V,
) -> Result<V::Value> {
    assert!(is_vec_visitor::<V>());
    let mut filler = Filler {
        elements,
        vec: None,
    };
    let own = visitor.visit_seq(&mut filler)?;
    Ok(filler.vec.unwrap_or(own))
}

/// Serves only serde's own visitor of the `Vec` type `T`.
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
        // SAFETY: `T` is this type but for lifetimes. Those are equal too, since the visitor would
        // have pushed these elements into a `T`.
        self.vec = Some(unsafe { transmute_copy::<Vec<S::Value>, T>(&ManuallyDrop::new(vec)) });
        Ok(None)
    }
}
