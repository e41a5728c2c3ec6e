//! Finding the function, file and line at an offset in an executable or a shared library.

use addr2line::{Loader, demangle_auto};
use object::{CompressionFormat, Object, ObjectSection, ObjectSymbol, ReadCache, SymbolKind};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Where distributions put debug information, by build id.
const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

/// One call. A frame has several if functions were inlined.
#[derive(Debug, Default)]
pub(crate) struct Symbol {
    pub name: Option<String>,
    /// The source file and line.
    pub place: Option<String>,
}

/// The symbols of one file.
pub(crate) enum Symbols {
    /// The file stays mapped.
    Full(Box<Loader>),
    /// The functions' addresses and names.
    Names(Vec<(Range<u64>, String)>),
}

/// What tells one version of a file from the next.
pub(crate) type Version = [i64; 5];

/// `None` for all but a plain file: a worker chose the path, and opening a pipe would block.
pub(crate) fn version_of(path: &Path) -> Option<Version> {
    let it = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    let [device, inode, size] = [it.dev(), it.ino(), it.size()].map(u64::cast_signed);
    Some([device, inode, size, it.ctime(), it.ctime_nsec()])
}

impl Symbols {
    /// `None` if the file cannot be read, or is no longer the one with `build_id`.
    pub fn load(path: &Path, build_id: &[u8]) -> Option<Self> {
        let data = ReadCache::new(File::open(path).ok()?);
        let file = object::File::parse(&data).ok()?;
        (build_id.is_empty() || file.build_id().ok()? == Some(build_id)).then_some(())?;
        let separate = debug_file(build_id).filter(|it| !file.has_debug_symbols() && it.is_file());
        let full = |path| Some(Self::Full(Box::new(Loader::new(path).ok()?)));
        let from_separate = |path| Self::names_if_compressed(path).or_else(|| full(path));
        separate
            .as_deref()
            .and_then(from_separate)
            .or_else(|| full(path))
    }

    /// To unpack the C library's debug information would take a debug build seconds.
    fn names_if_compressed(path: &Path) -> Option<Self> {
        let data = ReadCache::new(File::open(path).ok()?);
        let file = object::File::parse(&data).ok()?;
        let info = file
            .section_by_name(".debug_info")?
            .compressed_file_range()
            .ok()?;
        (info.format != CompressionFormat::None).then_some(())?;
        let functions = file.symbols().filter(|it| it.kind() == SymbolKind::Text);
        let names = functions.filter_map(|it| {
            let end = it.address().checked_add(it.size())?;
            Some((it.address()..end, it.name().ok()?.to_owned()))
        });
        Some(Self::Names(names.collect()))
    }

    /// The calls at `offset`, from the innermost. There is at least one.
    pub fn find(&self, offset: u64) -> Vec<Symbol> {
        let mut found = Vec::new();
        let (name, frames) = match self {
            Self::Full(loader) => (loader.find_symbol(offset), loader.find_frames(offset).ok()),
            Self::Names(names) => {
                // Of a function's aliases, the shortest is the one that callers use.
                let aliases = names.iter().filter(|it| it.0.contains(&offset));
                (aliases.map(|it| &*it.1).min_by_key(|it| it.len()), None)
            }
        };
        if let Some(mut frames) = frames {
            while let Ok(Some(frame)) = frames.next() {
                let name = frame.function.as_ref().and_then(|it| it.demangle().ok());
                let place = frame.location.and_then(|it| Some((it.file?, it.line?)));
                found.push(Symbol {
                    name: name.map(Into::into),
                    place: place.map(|(file, line)| format!("{file}:{line}")),
                });
            }
        }
        // Line tables alone have only the last part of a name, and the symbol table has all of it.
        let mut outermost = found.pop().unwrap_or_default();
        if let Some(name) = name {
            outermost.name = Some(demangle_auto(name.into(), None).into());
        }
        found.push(outermost);
        found
    }
}

fn debug_file(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first()?;
    let rest = String::from_iter(rest.iter().map(|byte| format!("{byte:02x}")));
    Some(format!("{DEBUG_FILES}/{first:02x}/{rest}.debug").into())
}
