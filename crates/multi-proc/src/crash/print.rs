//! Turning a trace into text, in whichever process asks for it.

use super::symbols::{Symbol, Symbols, Version};
use super::trace::{self, Frame};
use crate::sys::Executable;
use multi_runtime::{Lock, PerProcess};
use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Loading a file takes far longer than a look-up, so this many stay loaded.
const KEPT_FILES: usize = 8;
/// By version and build id, with the one that was used last at the end.
type Files = Vec<((Version, Vec<u8>), Option<Symbols>)>;
static FILES: PerProcess<Lock<Files>> = PerProcess::new();

/// One entry of the text.
#[derive(PartialEq)]
struct Entry {
    name: String,
    place: String,
}

/// The text of `trace`, laid out as std's backtraces are. `None` if it has no frame.
pub(crate) fn print(trace: &[u8]) -> Option<String> {
    let executable = Executable::find(false).ok().map(|it| it.path);
    let frames = Vec::from_iter(trace::frames(trace));
    let mut entries = Vec::new();
    for run in frames.chunk_by(PartialEq::eq) {
        let calls = describe(run[0], executable.as_deref());
        entries.extend(calls.into_iter().map(|entry| (entry, 1)));
        entries.last_mut()?.1 = run.len();
    }
    let mut text = String::new();
    for (number, (Entry { name, place }, times)) in trim(&entries).iter().enumerate() {
        let _ = writeln!(text, "{number:4}: {name}\n{:13}{place}", "");
        if *times > 1 {
            let _ = writeln!(text, "{:13}({times} times)", "");
        }
    }
    (!text.is_empty()).then_some(text)
}

/// Leaves out how the trace was taken, and how the library came to run the task.
fn trim(mut entries: &[(Entry, usize)]) -> &[(Entry, usize)] {
    let is_std_capture = |(it, _): &(Entry, usize)| {
        it.name.contains("__rust_end_short_backtrace")
            || it.name.contains("std::backtrace::Backtrace")
    };
    let is_worker_loop = |(it, _): &(Entry, usize)| {
        it.name
            .trim_start_matches('<')
            .starts_with("multi_proc::child::")
    };
    if let Some(at) = entries.iter().position(is_std_capture) {
        let more = entries[at..].iter().take_while(|it| is_std_capture(it));
        entries = &entries[at + more.count()..];
    }
    // That frame stays, since the task may have been inlined into it.
    let end = entries.iter().position(is_worker_loop);
    end.map_or(entries, |at| &entries[..=at])
}

fn describe(Frame { module, offset }: Frame<'_>, executable: Option<&Path>) -> Vec<Entry> {
    let path = module.map(|(path, _)| match path {
        [] => executable.unwrap_or(Path::new("")),
        path => Path::new(OsStr::from_bytes(path)),
    });
    let found = path
        .zip(module)
        .and_then(|(path, (_, id))| find(path, id, offset));
    let address = || match path {
        Some(path) => {
            let path = path.canonicalize().unwrap_or_else(|_| PathBuf::from(path));
            format!("in {}+{offset:#x}", path.display())
        }
        None => format!("at {offset:#x}"),
    };
    let entry = |symbol: Symbol| Entry {
        name: symbol.name.unwrap_or_else(|| "<unknown>".to_owned()),
        place: symbol.place.map_or_else(address, |it| format!("at {it}")),
    };
    let symbols = found.unwrap_or_else(|| vec![Symbol::default()]);
    symbols.into_iter().map(entry).collect()
}

fn find(path: &Path, build_id: &[u8], offset: u64) -> Option<Vec<Symbol>> {
    // The look-up adds one to it.
    offset.checked_add(1)?;
    let key = (Version::of(path)?, build_id.to_vec());
    let mut files = FILES.get().lock();
    let (key, symbols) = match files.iter().position(|file| file.0 == key) {
        Some(at) => files.remove(at),
        None => (key, Symbols::load(path, build_id)),
    };
    let found = symbols.as_ref().map(|symbols| symbols.find(offset));
    if files.len() == KEPT_FILES {
        files.remove(0);
    }
    files.push((key, symbols));
    found
}
