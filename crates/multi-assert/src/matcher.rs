use std::any::type_name;
use std::error::Error;
use std::fmt;

use crate::causes::{self, DynError};

/// The errors that [`Check::err`](crate::Check::err) accepts.
///
/// It is tried on the error and on each of its causes, and one match is enough.
///
/// ```
/// use multi_assert::{Check, Matcher};
/// use std::{fmt, io};
///
/// let result: anyhow::Result<()> = Err(anyhow::Error::new(fmt::Error).context("no report"));
///
/// let check = Check::new();
/// check.err(&result, Matcher::any());
/// check.err(&result, "no report");
/// check.err(&result, Matcher::value(fmt::Error));
/// check.err(&result, [Matcher::of_type::<io::Error>(), Matcher::of_type::<fmt::Error>()]);
/// ```
#[must_use = "a `Matcher` checks nothing until it is passed to `Check::err`"]
pub struct Matcher {
    wanted: String,
    test: Box<dyn Fn(&DynError) -> bool>,
}

impl Matcher {
    /// Accepts every error.
    pub fn any() -> Self {
        Self::new("an error".to_owned(), |_| true)
    }

    /// Accepts an error whose message contains `text`.
    ///
    /// The message is the error's own followed by those of its sources, joined by `": "`.
    pub fn message(text: impl Into<String>) -> Self {
        let text = text.into();
        Self::new(format!("an error containing {text:?}"), move |error| {
            causes::full_message(error).contains(&text)
        })
    }

    /// Accepts an error equal to `value`.
    pub fn value<E: Error + PartialEq + 'static>(value: E) -> Self {
        Self::new(format!("an error equal to {value:?}"), move |error| {
            error.downcast_ref() == Some(&value)
        })
    }

    /// Accepts an error of type `E`.
    pub fn of_type<E: Error + 'static>() -> Self {
        let wanted = format!("an error of type {}", type_name::<E>());
        Self::new(wanted, |error| error.is::<E>())
    }

    /// Accepts what any one of `matchers` accepts, and so nothing if there are none.
    pub fn one_of(matchers: impl IntoIterator<Item: Into<Matcher>>) -> Self {
        let matchers: Vec<Self> = matchers.into_iter().map(Into::into).collect();
        let wanted: Vec<&str> = matchers.iter().map(|each| each.wanted.as_str()).collect();
        Self::new(format!("one of [{}]", wanted.join(", ")), move |error| {
            matchers.iter().any(|each| (each.test)(error))
        })
    }

    fn new(wanted: String, test: impl Fn(&DynError) -> bool + 'static) -> Self {
        let test = Box::new(test);
        Self { wanted, test }
    }

    pub(crate) fn accepts(&self, error: &DynError) -> bool {
        causes::any(error, &self.test)
    }
}

/// The same as [`Matcher::message`].
impl From<&str> for Matcher {
    fn from(text: &str) -> Self {
        Self::message(text)
    }
}

/// The same as [`Matcher::message`].
impl From<String> for Matcher {
    fn from(text: String) -> Self {
        Self::message(text)
    }
}

/// The same as [`Matcher::one_of`].
impl<M: Into<Matcher>, const N: usize> From<[M; N]> for Matcher {
    fn from(matchers: [M; N]) -> Self {
        Self::one_of(matchers)
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.wanted)
    }
}

impl fmt::Debug for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Matcher({self})")
    }
}
