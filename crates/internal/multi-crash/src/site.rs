//! The one line that says where a task crashed or hung.

use super::print::{Entry, entries};
use std::path::Path;

const SHOWN_FRAMES: usize = 3;

/// The starts of the names of the system's libraries.
const SYSTEM_FILES: &[&str] = &[
    "libc.",
    "libc-",
    "libpthread",
    "libgcc_s",
    "libstdc++",
    "libc++",
    "ld-",
    "linux-vdso",
    "libsystem_",
];

/// Functions of a C library that is linked statically, through which a program aborts or sleeps.
const SYSTEM_FUNCTIONS: &[&str] = &[
    "raise",
    "gsignal",
    "abort",
    "pthread_kill",
    "syscall",
    "nanosleep",
    "clock_nanosleep",
];

/// Rust's own crates, and those of this library that have frames under or above a task's.
const LIBRARY_CRATES: &[&str] = &[
    "std",
    "core",
    "alloc",
    "multi_chan",
    "multi_core",
    "multi_crash",
    "multi_os",
    "multi_fork",
    "multi_link",
    "multi_log",
    "multi_output",
    "multi_jobs",
    "multi_pool",
    "multi_proc",
    "multi_supervisor",
    "multi_worker",
    "multi_runtime",
    "multi_wire",
];

/// The top frames of the task's own code, or the very top ones if it has none. `None` if `trace` has
/// no frame.
pub fn print_crash_site(trace: &[u8]) -> Option<String> {
    let entries = entries(trace);
    let has_own = entries.iter().any(is_own);
    let shown = entries.iter().filter(|it| !has_own || is_own(it));
    let frames = Vec::from_iter(shown.take(SHOWN_FRAMES).map(|it| {
        let place = it.source.as_ref().unwrap_or(&it.address);
        format!("{} ({place})", it.name)
    }));
    (!frames.is_empty()).then(|| format!("in {}", frames.join(", called from ")))
}

fn is_own(entry: &Entry) -> bool {
    let file = entry.file.as_deref().and_then(Path::file_name);
    let file = file.unwrap_or_default().to_string_lossy();
    if SYSTEM_FILES.iter().any(|start| file.starts_with(start)) {
        return false;
    }
    // With only line tables, a call that was inlined has the last part of its name, and its source.
    match &entry.source {
        Some(source) if is_library_source(source) => false,
        _ => !is_library_function(&entry.name),
    }
}

fn is_library_source(source: &str) -> bool {
    let Some((package, _)) = source.rsplit_once("/src/") else {
        return false;
    };
    // A package from a registry has its version in the name of its folder.
    let folder = package.rsplit('/').next().unwrap_or(package);
    let name = folder.split(|c: char| c.is_ascii_digit()).next();
    let name = name.unwrap_or(folder).trim_end_matches('-');
    source.contains("/rustc/")
        || source.contains("/rustlib/src/")
        || package.ends_with(&format!("library/{name}")) && LIBRARY_CRATES.contains(&name)
        || name.starts_with("multi-") && LIBRARY_CRATES.contains(&&*name.replace('-', "_"))
}

fn is_library_function(name: &str) -> bool {
    let of_crate = name.trim_start_matches('<').split_once("::");
    of_crate.is_some_and(|(it, _)| LIBRARY_CRATES.contains(&it))
        || name.starts_with("__")
        || SYSTEM_FUNCTIONS.contains(&name)
}
