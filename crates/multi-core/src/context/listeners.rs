//! Who is to be told when a context is cancelled.

use multi_runtime::{contain, generation};
use std::mem;
use std::sync::Weak;

/// A child of type `N`, or a callback.
pub(super) enum Listener<N> {
    Child(Weak<N>),
    Callback(Callback),
}

pub(super) struct Callback {
    /// It may leave a second step.
    call: Box<dyn FnOnce() -> Option<Callback> + Send>,
    /// Library code that only wakes someone, and so may run on any thread.
    pub only_wakes: bool,
    generation: u32,
}

impl Callback {
    pub fn new(call: impl FnOnce() + Send + 'static, only_wakes: bool) -> Self {
        let call = || {
            call();
            None
        };
        Self::with_rest(call, only_wakes)
    }

    pub fn with_rest(
        call: impl FnOnce() -> Option<Self> + Send + 'static,
        only_wakes: bool,
    ) -> Self {
        Self {
            call: Box::new(call),
            only_wakes,
            generation: generation(),
        }
    }

    /// `None` in a forked child, which must neither run nor drop its parent's callbacks.
    pub fn into_own(self) -> Option<Self> {
        if self.generation == generation() {
            return Some(self);
        }
        mem::forget(self);
        None
    }

    /// Takes the first step, and gives what is left.
    pub fn begin(self) -> Option<Self> {
        let mut rest = None;
        contain(|| rest = (self.call)());
        rest
    }

    pub fn run(self) {
        self.begin().into_iter().for_each(Self::run);
    }
}
