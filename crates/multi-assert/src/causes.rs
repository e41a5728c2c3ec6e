//! Seeing each kind of error as a `dyn Error`, and walking what lies behind it.

use std::error::Error;
use std::{io, iter};

pub(crate) type DynError = dyn Error + 'static;

/// An error that [`Check::err`](crate::Check::err) can search: any `'static` type that implements
/// [`Error`], a boxed `dyn Error`, or a wrapper such as `anyhow::Error`.
///
/// `Via` is always inferred. It keeps apart blanket implementations that the compiler would
/// otherwise take to overlap.
pub trait AsError<Via> {
    /// The outermost error.
    fn as_error(&self) -> &(dyn Error + 'static);
}

#[derive(Debug)]
pub enum Direct {}

#[derive(Debug)]
pub enum Boxed {}

#[derive(Debug)]
pub enum Wrapped {}

impl<E: Error + 'static> AsError<Direct> for E {
    fn as_error(&self) -> &(dyn Error + 'static) {
        self
    }
}

// Either bound alone would also fit an `Arc<dyn Error>`, which is `Direct`, and leave `Via` ambiguous.
impl<E: AsRef<dyn Error> + AsRef<dyn Error + Send + Sync>> AsError<Wrapped> for E {
    fn as_error(&self) -> &(dyn Error + 'static) {
        AsRef::<dyn Error>::as_ref(self)
    }
}

macro_rules! boxed {
    ($($error:ty),*) => {$(
        impl AsError<Boxed> for Box<$error> {
            fn as_error(&self) -> &(dyn Error + 'static) {
                &**self
            }
        }
    )*};
}
boxed!(dyn Error, dyn Error + Send, dyn Error + Send + Sync);

/// Whether `test` holds for `error` or for anything behind it.
pub(crate) fn any(error: &DynError, test: &dyn Fn(&DynError) -> bool) -> bool {
    // `Errors::source` is only the first of its members.
    #[cfg(feature = "multi-core")]
    if let Some(errors) = error.downcast_ref::<multi_core::Errors>() {
        return test(error) || errors.iter().any(|member| any(member, test));
    }
    // `io::Error::source` skips the error that it wraps.
    if let Some(inner) = error.downcast_ref().and_then(io::Error::get_ref) {
        return test(error) || any(inner, test);
    }
    test(error) || error.source().is_some_and(|source| any(source, test))
}

pub(crate) fn full_message(error: &DynError) -> String {
    let chain = iter::successors(Some(error), |&link| {
        // These print their own sources.
        #[cfg(feature = "multi-core")]
        if link.is::<multi_core::Errors>() || link.is::<multi_core::TaskError>() {
            return None;
        }
        link.source()
    });
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}
