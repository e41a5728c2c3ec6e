//! Lays a chain of causes out as the links that are to be written, within the reader's bounds.
//!
//! A chain of any length, and groups at any depth, keep each message once and the root cause whole.

use super::{Link, MOST_LINKS, MOST_NESTING};
use multi_core::backend::{Label, failure_of, prints_its_causes};
use multi_core::{Errors, TaskError};
use std::error::Error;
use std::{io, iter, ptr};

/// A chain that is longer than this is taken for a cycle.
const ENDLESS: usize = 1 << 20;

pub(super) enum Step<'a> {
    /// An `io::Error` around the link that follows.
    Wrapper(io::ErrorKind),
    /// A link, and the error that holds its chain.
    Link(Link<'a>, Option<&'a anyhow::Error>),
    /// The message of links that lose their types.
    Text(String),
}

/// The chain from `first` on, which is inside `nesting` tasks' errors. It has at most [`MOST_LINKS`].
pub(super) fn steps<'a>(
    first: Option<Link<'a>>,
    holder: Option<&'a anyhow::Error>,
    nesting: usize,
) -> Vec<Step<'a>> {
    let mut steps = all_steps(first, holder, nesting);
    if steps.len() > MOST_LINKS {
        let middle = MOST_LINKS / 2..steps.len() - MOST_LINKS / 4;
        let text = Step::Text(joined(&steps[middle.clone()]));
        steps.splice(middle, [text]);
    }
    steps
}

/// The messages of the whole chain, each once.
pub(super) fn message(error: &anyhow::Error) -> String {
    joined(&all_steps(Some(error.as_ref()), Some(error), 0))
}

/// The message of the root cause, in the first failure of any group on the way.
pub(super) fn root_message(error: &anyhow::Error) -> String {
    let steps = all_steps(Some(error.as_ref()), Some(error), usize::MAX);
    joined(&steps[steps.len().saturating_sub(1)..])
}

fn joined(steps: &[Step<'_>]) -> String {
    let messages = steps.iter().filter_map(|step| match step {
        Step::Wrapper(_) => None,
        Step::Link(link, _) => Some(link.to_string()),
        Step::Text(text) => Some(text.clone()),
    });
    Vec::from_iter(messages).join(": ")
}

fn all_steps<'a>(
    mut next: Option<Link<'a>>,
    mut holder: Option<&'a anyhow::Error>,
    nesting: usize,
) -> Vec<Step<'a>> {
    let mut steps = Vec::new();
    let mut boxed = boxed_in(holder);
    while let Some(link) = next.take().filter(|_| steps.len() < ENDLESS) {
        // anyhow hides the type of a boxed error behind a link at the box's own address.
        let unboxed = boxed.filter(|&boxed| ptr::addr_eq(link, boxed));
        let link = unboxed.map_or(link, |boxed| &**boxed as Link<'_>);
        if let Some((kind, inner)) = wrapped(link) {
            steps.push(Step::Wrapper(kind));
            next = Some(inner);
        } else if let Some(errors) = link.downcast_ref::<Errors>()
            && nesting >= MOST_NESTING
        {
            if errors.len() > 1 {
                steps.push(Step::Text(format!(
                    "the first of {} failures",
                    errors.len()
                )));
            }
            next = Some(errors.first());
        } else if let Some(error) = link.downcast_ref::<TaskError>()
            && is_too_deep(error, nesting)
        {
            // Its own message has all its causes, so only its label stands for it.
            let failure = failure_of(error);
            if *failure.label() != Label::NONE {
                steps.push(Step::Text(failure.label().to_string()));
            }
            match failure.as_text() {
                Some(text) => steps.push(Step::Text(text.to_owned())),
                None => next = failure.source(),
            }
            holder = failure.as_anyhow();
            boxed = boxed_in(holder);
        } else {
            steps.push(Step::Link(link, holder));
            next = link.source().filter(|_| !prints_its_causes(link));
        }
    }
    steps
}

/// The innermost task's error may go one level past the bound, so that it keeps its kind and evidence.
fn is_too_deep(error: &TaskError, nesting: usize) -> bool {
    let mut causes = iter::successors(error.source(), |&link| link.source()).take(ENDLESS);
    nesting > MOST_NESTING
        || nesting == MOST_NESTING
            && causes.any(|link| link.is::<TaskError>() || link.is::<Errors>())
}

#[expect(
    clippy::borrowed_box,
    reason = "the box's own address is what tells it"
)]
fn boxed_in(holder: Option<&anyhow::Error>) -> Option<&Box<dyn Error + Send + Sync>> {
    holder?.downcast_ref()
}

/// What an `io::Error` wraps, if that can be or hold a cancellation. Its `source` skips it.
fn wrapped(link: Link<'_>) -> Option<(io::ErrorKind, Link<'_>)> {
    let error = link.downcast_ref::<io::Error>()?;
    let inner = error.get_ref()?;
    (prints_its_causes(inner) || inner.is::<io::Error>()).then_some((error.kind(), inner))
}
