//! Which file on disk a module was loaded from.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// It is equal for two paths only if they lead to the same file.
pub(crate) type Identity = [u64; 5];

pub(crate) fn identity(path: &Path) -> io::Result<Identity> {
    let file = fs::metadata(path)?;
    // Linux lets nobody write to a running executable, and `touch` would change its time.
    let written = match cfg!(target_os = "linux") {
        true => [0, 0],
        false => [file.mtime(), file.mtime_nsec()].map(i64::cast_unsigned),
    };
    Ok([file.dev(), file.ino(), file.size(), written[0], written[1]])
}

/// The present path of the file that is mapped at `address`. That of a deleted one leads nowhere.
#[cfg(target_os = "linux")]
pub(crate) fn path_at(address: usize) -> io::Result<Option<PathBuf>> {
    let maps = read_maps("self")?;
    let mapping = mappings(&maps).find(|(range, _)| range.contains(&address));
    Ok(mapping.map(|(_, name)| unescape(name)))
}

/// Whether the process `pid` has the file at `path` mapped.
#[cfg(target_os = "linux")]
pub(crate) fn is_mapped_by(pid: i32, path: &Path) -> bool {
    read_maps(&pid.to_string()).is_ok_and(|maps| mappings(&maps).any(|it| unescape(it.1) == path))
}

#[cfg(target_os = "linux")]
fn read_maps(process: &str) -> io::Result<Vec<u8>> {
    // Its size is not known, and each read makes the kernel start over.
    let mut maps = Vec::with_capacity(16 << 10);
    let mut file = fs::File::open(format!("/proc/{process}/maps"))?;
    io::Read::read_to_end(&mut file, &mut maps)?;
    Ok(maps)
}

/// The addresses and the names of those that are of files.
#[cfg(target_os = "linux")]
fn mappings(maps: &[u8]) -> impl Iterator<Item = (std::ops::Range<usize>, &[u8])> {
    maps.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let [start, end] = [start, end].map(|digits| usize::from_str_radix(digits, 16).ok());
        let name = fields.last()?.trim_ascii_start();
        name.starts_with(b"/").then_some((start?..end?, name))
    })
}

/// The list of mappings writes a newline as `\012`, and leaves those four characters as they are.
#[cfg(target_os = "linux")]
fn unescape(name: &[u8]) -> PathBuf {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    let mut bytes = name.to_vec();
    while let Some(at) = bytes.windows(4).position(|it| it == b"\\012") {
        bytes.splice(at..at + 4, [b'\n']);
    }
    let literal = Path::new(OsStr::from_bytes(name));
    match bytes == name || literal.exists() {
        true => literal.into(),
        false => OsStr::from_bytes(&bytes).into(),
    }
}

/// The path from which the module at `address` was loaded.
#[cfg(target_os = "macos")]
pub(crate) fn path_at(address: usize) -> io::Result<Option<PathBuf>> {
    use std::os::unix::ffi::OsStrExt;
    let resolve = |path: &[u8]| fs::canonicalize(std::ffi::OsStr::from_bytes(path));
    crate::module::with(address, |it| resolve(it.path)).transpose()
}

/// macOS does not tell.
#[cfg(target_os = "macos")]
pub(crate) fn is_mapped_by(_pid: i32, _path: &Path) -> bool {
    false
}
