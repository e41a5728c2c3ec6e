//! Turning a trace into text, in whichever process asks for it.

use super::symbols::{Symbol, Symbols, Version, version_of};
use super::trace::{self, Frame};
use multi_os::Executable;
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

/// One call in a trace.
pub(crate) struct Entry {
    pub name: String,
    /// The source file and line, if they are known.
    pub source: Option<String>,
    /// The executable or library that it is in.
    pub file: Option<PathBuf>,
    /// That file and the offset in it, or else the bare address.
    pub address: String,
    /// How many times in a row the trace has it.
    times: usize,
}

/// The text of `trace`, laid out as std's backtraces are. `None` if it has no frame.
pub fn print_backtrace(trace: &[u8]) -> Option<String> {
    let mut text = String::new();
    for (number, entry) in entries(trace).iter().enumerate() {
        let place = match (&entry.source, &entry.file) {
            (Some(source), _) => format!("at {source}"),
            (None, Some(_)) => format!("in {}", entry.address),
            (None, None) => format!("at {}", entry.address),
        };
        let _ = writeln!(text, "{number:4}: {}\n{:13}{place}", entry.name, "");
        if entry.times > 1 {
            let _ = writeln!(text, "{:13}({} times)", "", entry.times);
        }
    }
    (!text.is_empty()).then_some(text)
}

/// The calls in `trace`, from the innermost.
pub(crate) fn entries(trace: &[u8]) -> Vec<Entry> {
    let executable = Executable::find(false).ok().map(|it| it.path);
    let frames = Vec::from_iter(trace::frames(trace));
    let mut entries = Vec::new();
    for run in frames.chunk_by(PartialEq::eq) {
        entries.extend(describe(run[0], executable.as_deref()));
        if let Some(outermost) = entries.last_mut() {
            outermost.times = run.len();
        }
    }
    trim(&mut entries);
    entries
}

/// Leaves out how the trace was taken, and how the library came to run the task.
fn trim(entries: &mut Vec<Entry>) {
    let is_std_capture = |it: &Entry| {
        it.name.contains("__rust_end_short_backtrace")
            || it.name.contains("std::backtrace::Backtrace")
    };
    let is_worker_loop = |it: &Entry| {
        it.name
            .trim_start_matches('<')
            .starts_with("multi_worker::")
    };
    if let Some(at) = entries.iter().position(is_std_capture) {
        let more = entries[at..].iter().take_while(|it| is_std_capture(it));
        let start = at + more.count();
        entries.drain(..start);
    }
    // That frame stays, since the task may have been inlined into it.
    if let Some(at) = entries.iter().position(is_worker_loop) {
        entries.truncate(at + 1);
    }
}

fn describe(Frame { module, offset }: Frame<'_>, executable: Option<&Path>) -> Vec<Entry> {
    let path = module.map(|(path, _)| match path {
        [] => executable.unwrap_or(Path::new("")),
        path => Path::new(OsStr::from_bytes(path)),
    });
    let found = path
        .zip(module)
        .and_then(|(path, (_, id))| find(path, id, offset));
    let file = path.map(|path| path.canonicalize().unwrap_or_else(|_| PathBuf::from(path)));
    let address = match &file {
        Some(file) => format!("{}+{offset:#x}", file.display()),
        None => format!("{offset:#x}"),
    };
    let entry = |symbol: Symbol| Entry {
        name: symbol.name.unwrap_or_else(|| "<unknown>".to_owned()),
        source: symbol.place,
        file: file.clone(),
        address: address.clone(),
        times: 1,
    };
    let symbols = found.unwrap_or_else(|| vec![Symbol::default()]);
    symbols.into_iter().map(entry).collect()
}

fn find(path: &Path, build_id: &[u8], offset: u64) -> Option<Vec<Symbol>> {
    // The look-up adds one to it.
    offset.checked_add(1)?;
    let key = (version_of(path)?, build_id.to_vec());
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
