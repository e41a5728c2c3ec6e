//! Walking chains of causes, which branch wherever they hold a group's errors.

use super::cause::{Cancelled, Cause};
use super::errors::Errors;
use super::evidence::CrashSite;
use super::task_error::TaskError;
use std::error::Error;
use std::{fmt, io, iter};

pub(crate) type Link<'a> = &'a (dyn Error + 'static);

fn links(first: Link<'_>) -> impl Iterator<Item = Link<'_>> {
    iter::successors(Some(first), |&link| link.source())
}

/// The first `E` that is `wanted`, from `first` down.
pub(crate) fn find<'a, E>(first: Link<'a>, wanted: &dyn Fn(&E) -> bool) -> Option<&'a E>
where
    E: Error + Send + Sync + 'static,
{
    for link in links(first) {
        // Only the `anyhow::Error` that holds them can show values given to `context`.
        let attached = || held_by(link)?.downcast_ref::<E>().filter(|it| wanted(it));
        if let Some(found) = link
            .downcast_ref::<E>()
            .filter(|it| wanted(it))
            .or_else(attached)
        {
            return Some(found);
        }
        if let Some(errors) = link.downcast_ref::<Errors>() {
            return errors.iter().find_map(|member| find(member, wanted));
        }
    }
    None
}

fn held_by(link: Link<'_>) -> Option<&anyhow::Error> {
    if let Some(error) = link.downcast_ref::<TaskError>() {
        return error.failure().as_anyhow();
    }
    let cancelled = || link.downcast_ref::<Cancelled>().map(Cancelled::reason);
    link.downcast_ref::<Cause>().or_else(cancelled)?.as_anyhow()
}

/// The message of the last cause of `error`. A crash site does not count, as `error` does not print it.
pub(crate) fn root_message(error: &TaskError) -> String {
    let printed = links(error).take_while(|link| !link.is::<CrashSite>());
    let root = printed.last().unwrap_or(error);
    let task = root.downcast_ref::<TaskError>();
    match task.or_else(|| root.downcast_ref().map(Errors::first)) {
        Some(task) => task.failure().to_string(),
        None => root.to_string(),
    }
}

/// Whether `error` only passes a cancellation on.
pub fn is_cancellation(error: &anyhow::Error) -> bool {
    // One that was given to `context` is no link, and stands above whatever had failed before.
    if error.is::<Cancelled>() {
        return true;
    }
    // anyhow hides the type of a boxed error, and the `source` of an `io::Error` skips what it wraps.
    let boxed = error.downcast_ref::<Box<dyn Error + Send + Sync>>();
    let first: Link<'_> = boxed.map_or(error.as_ref(), |boxed| &**boxed);
    let mut links = iter::successors(Some(first), |&link| {
        let wrapped = link.downcast_ref().and_then(io::Error::get_ref);
        wrapped.map_or_else(|| link.source(), |inner| Some(inner as Link<'_>))
    });
    let verdict = links.find_map(|link| {
        if let Some(errors) = link.downcast_ref::<Errors>() {
            return Some(errors.iter().all(|member| member.failure().gave_up()));
        }
        if let Some(error) = link.downcast_ref::<TaskError>() {
            return Some(error.failure().gave_up());
        }
        (link.is::<Cancelled>() || link.is::<Cause>()).then_some(true)
    });
    verdict.unwrap_or(false)
}

/// Whether the message of `link` has those of its causes.
pub fn prints_its_causes(link: Link<'_>) -> bool {
    link.is::<Cancelled>() || link.is::<Cause>() || link.is::<TaskError>() || link.is::<Errors>()
}

/// Writes the messages of a chain, separated by colons.
pub(crate) fn write(f: &mut fmt::Formatter<'_>, error: &anyhow::Error) -> fmt::Result {
    for (depth, link) in error.chain().enumerate() {
        write!(f, "{}{link}", if depth == 0 { "" } else { ": " })?;
        if prints_its_causes(link) {
            break;
        }
    }
    Ok(())
}
