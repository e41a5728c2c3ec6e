//! The functions that the loader calls before `main`.

use std::ffi::{CString, OsString, c_char};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

type Strings = *const *const c_char;
/// It is given the arguments and the environment, and on macOS the loader's own strings.
type Constructor = unsafe extern "C" fn(i32, Strings, Strings, Strings);

/// Runs the executable's constructors that come after `entry`, if that is one that is running now.
/// Only the first call does anything, and returns true.
pub fn run_constructors_after(entry: extern "C" fn()) -> bool {
    static CALLED: AtomicBool = AtomicBool::new(false);
    static NO_STRINGS: [usize; 1] = [0];
    if CALLED.swap(true, Relaxed) {
        return false;
    }
    let none = NO_STRINGS.as_ptr().cast();
    // A constructor may keep them.
    let leak = |it: OsString| Some(CString::new(it.into_vec()).ok()?.into_raw().cast_const());
    let mut arguments = Vec::from_iter(super::arguments().into_iter().filter_map(leak));
    let count = arguments.len() as i32;
    // Whoever walks past their end finds an empty environment, and an empty auxiliary vector.
    arguments.extend([std::ptr::null(); 4]);
    let arguments = arguments.leak().as_ptr();
    let from_entry = os::constructors().skip_while(|&it| it as usize != entry as usize);
    for constructor in from_entry.skip(1) {
        // SAFETY: the loader would call it next, with arguments of these types.
        unsafe { constructor(count, arguments, os::environment(), none) };
    }
    true
}

#[cfg(target_os = "linux")]
mod os {
    use super::{Constructor, Strings};

    unsafe extern "C" {
        static __init_array_start: [Constructor; 0];
        static __init_array_end: [Constructor; 0];
        static mut environ: Strings;
    }

    pub fn constructors() -> impl Iterator<Item = Constructor> {
        let start = (&raw const __init_array_start).expose_provenance();
        let places = start..(&raw const __init_array_end).addr();
        places
            .step_by(size_of::<Constructor>())
            .filter_map(|place| {
                // SAFETY: the linker fills this array with constructors.
                unsafe { *std::ptr::with_exposed_provenance::<Option<Constructor>>(place) }
            })
    }

    pub fn environment() -> Strings {
        // SAFETY: whoever changes the environment vouches that no other thread reads it.
        unsafe { environ }
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::{Constructor, Strings, c_char};
    use std::ffi::{CStr, c_ulong};
    use std::{mem, ptr, slice};

    unsafe extern "C" {
        fn getsectiondata(
            header: *const u8,
            segment: *const c_char,
            section: *const c_char,
            size: *mut c_ulong,
        ) -> *const u8;
    }

    fn header() -> *const u8 {
        ptr::with_exposed_provenance(crate::address_in_executable())
    }

    /// Empty if the executable has no such section.
    ///
    /// # Safety
    ///
    /// The section must be an array of `T` that no longer changes.
    unsafe fn section<T>(segment: &CStr, name: &CStr) -> &'static [T] {
        let mut size = 0;
        // SAFETY: the header is the executable's, which stays mapped, and the names end in a NUL.
        unsafe {
            let start = getsectiondata(header(), segment.as_ptr(), name.as_ptr(), &mut size);
            match start.is_null() {
                true => &[],
                false => slice::from_raw_parts(start.cast(), size as usize / size_of::<T>()),
            }
        }
    }

    /// The linker lists them by address in one of two segments, or, for newer systems, by their
    /// distance from the header.
    pub fn constructors() -> impl Iterator<Item = Constructor> {
        // SAFETY: those are the formats of these sections, and the loader has set the addresses.
        unsafe {
            let addresses = [c"__DATA_CONST", c"__DATA"]
                .map(|segment| section::<Option<Constructor>>(segment, c"__mod_init_func"));
            let distances = section::<u32>(c"__TEXT", c"__init_offsets").iter();
            let by_distance = distances.map(|&distance| {
                mem::transmute::<*const u8, Constructor>(header().wrapping_add(distance as usize))
            });
            let by_address = addresses.into_iter().flatten().filter_map(|&it| it);
            by_address.chain(by_distance)
        }
    }

    pub fn environment() -> Strings {
        // SAFETY: whoever changes the environment vouches that no other thread reads it.
        unsafe { (*libc::_NSGetEnviron()).cast_const().cast() }
    }
}
