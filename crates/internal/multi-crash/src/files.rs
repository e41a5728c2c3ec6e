//! Which files a trace may name. Its reader opens and parses them, with all of its own rights.

use super::trace::{self, Encoder};

/// The paths of the shared libraries that this process has loaded. One that is relative would mean
/// something else to another process, and is left out.
#[cfg(target_os = "linux")]
pub fn loaded_files() -> Vec<Vec<u8>> {
    use libc::{c_void, dl_phdr_info};

    unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, paths: *mut c_void) -> i32 {
        // SAFETY: the C library passes a valid description, whose name is null or ends in a NUL, and
        // our pointer.
        unsafe {
            let (name, paths) = ((*info).dlpi_name, &mut *paths.cast::<Vec<Vec<u8>>>());
            paths.extend(
                (!name.is_null()).then(|| std::ffi::CStr::from_ptr(name).to_bytes().into()),
            );
        }
        0
    }
    let mut paths = Vec::<Vec<u8>>::new();
    // SAFETY: `each` gets the type of pointer that it expects.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut paths).cast()) };
    // That is musl's name for a static executable.
    paths.retain(|path| path.starts_with(b"/") && path != b"/proc/self/exe");
    paths
}

/// No worker is confined here.
#[cfg(not(target_os = "linux"))]
pub fn loaded_files() -> Vec<Vec<u8>> {
    Vec::new()
}

/// A copy of `trace` in which only the executable and each file that `is_trusted` is named. The other
/// frames are bare numbers.
pub fn keep_files(trace: &[u8], is_trusted: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    /// No linker makes a longer one.
    const LONGEST_ID: usize = 64;
    let mut kept = Vec::new();
    let mut encoder = Encoder::new(|parts: &[&[u8]]| {
        kept.extend(parts.concat());
        true
    });
    for frame in trace::frames(trace) {
        let is_kept = |(path, id): &(&[u8], &[u8])| {
            (path.is_empty() || is_trusted(path)) && id.len() <= LONGEST_ID
        };
        encoder.put_frame(frame.module.filter(is_kept), frame.offset);
    }
    kept
}
