//! The functions that the loader calls as it loads an executable or a shared library.

use crate::module;
use std::ffi::{CString, OsString, c_char};
use std::os::unix::ffi::OsStringExt;

type Strings = *const *const c_char;
/// It is given the arguments and the environment, and on macOS the loader's own strings.
type Constructor = unsafe extern "C" fn(i32, Strings, Strings, Strings);

/// Runs the constructors that come after `entry` in its module.
///
/// # Safety
///
/// The loader must have called `entry`, which must never return to it.
pub unsafe fn run_constructors_after(entry: extern "C" fn()) {
    static NO_STRINGS: [usize; 1] = [0];
    let none = NO_STRINGS.as_ptr().cast();
    // A constructor may keep them.
    let leak = |it: OsString| Some(CString::new(it.into_vec()).ok()?.into_raw().cast_const());
    let mut arguments = Vec::from_iter(super::arguments().into_iter().filter_map(leak));
    let count = arguments.len() as i32;
    // Whoever walks past their end finds an empty environment, and an empty auxiliary vector.
    arguments.extend([std::ptr::null(); 4]);
    let arguments = arguments.leak().as_ptr();
    let all = module::with(entry as usize, |it| os::constructors(&it)).unwrap_or_default();
    let from_entry = (all.into_iter()).skip_while(|&it| it as usize != entry as usize);
    for constructor in from_entry.skip(1) {
        // SAFETY: the loader would call it next, with arguments of these types.
        unsafe { constructor(count, arguments, os::environment(), none) };
    }
}

#[cfg(target_os = "linux")]
mod os {
    use super::{Constructor, Strings};
    use crate::module::Module;
    use std::{ptr, slice};

    // GNU's linker gives a shared library no such symbols, and stable Rust has no other way to name
    // one that may be missing. With LTO, each copy of this crate adds these lines to one file.
    std::arch::global_asm!(
        ".ifndef multi_init_array",
        ".weak __init_array_start, __init_array_end, multi_init_array",
        ".hidden __init_array_start, __init_array_end, multi_init_array",
        ".pushsection .data.rel.ro.multi_init_array,\"aw\"",
        ".balign 8",
        "multi_init_array: .dc.a __init_array_start, __init_array_end",
        ".popsection",
        ".endif",
    );

    unsafe extern "C" {
        /// The bounds of the array of constructors, or zeros. They never change.
        safe static multi_init_array: [usize; 2];
        static mut environ: Strings;
    }

    /// `module` must be the one that has this code.
    pub fn constructors(module: &Module<'_>) -> Vec<Constructor> {
        // Only a static executable can lack a dynamic section.
        let [start, end] = from_dynamic_section(module).unwrap_or(multi_init_array);
        let read = |place| {
            // SAFETY: the linker fills this array with constructors.
            unsafe { *ptr::with_exposed_provenance::<Option<Constructor>>(place) }
        };
        let places = (start..end).step_by(size_of::<Constructor>());
        places.filter_map(read).collect()
    }

    fn from_dynamic_section(module: &Module<'_>) -> Option<[usize; 2]> {
        const DT_INIT_ARRAY: usize = 25;
        const DT_INIT_ARRAYSZ: usize = 27;
        let (start, len) = module.segment(libc::PT_DYNAMIC)?;
        let first = ptr::with_exposed_provenance::<[usize; 2]>(start);
        // SAFETY: the segment is loaded, and is an array of tags with their values.
        let entries = unsafe { slice::from_raw_parts(first, len / size_of::<[usize; 2]>()) };
        let value = |tag| Some(entries.iter().find(|entry| entry[0] == tag)?[1]);
        let array = module.bias.wrapping_add(value(DT_INIT_ARRAY)?);
        Some([array, array + value(DT_INIT_ARRAYSZ)?])
    }

    pub fn environment() -> Strings {
        // SAFETY: whoever changes the environment vouches that no other thread reads it.
        unsafe { environ }
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::{Constructor, Strings, c_char};
    use crate::module::Module;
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

    /// Empty if the module has no such section.
    ///
    /// # Safety
    ///
    /// `header` must be that of a module that stays loaded, and the section an array of `T` that no
    /// longer changes.
    unsafe fn section<T>(header: *const u8, segment: &CStr, name: &CStr) -> &'static [T] {
        let mut size = 0;
        // SAFETY: the caller vouches for the header, and the names end in a NUL.
        unsafe {
            let start = getsectiondata(header, segment.as_ptr(), name.as_ptr(), &mut size);
            match start.is_null() {
                true => &[],
                false => slice::from_raw_parts(start.cast(), size as usize / size_of::<T>()),
            }
        }
    }

    /// The linker lists them by address in one of two segments, or, for newer systems, by their
    /// distance from the header.
    pub fn constructors(module: &Module<'_>) -> Vec<Constructor> {
        let header = ptr::with_exposed_provenance::<u8>(module.headers.start);
        // SAFETY: those are the formats of these sections, and the loader has set the addresses.
        unsafe {
            let addresses = [c"__DATA_CONST", c"__DATA"]
                .map(|segment| section::<Option<Constructor>>(header, segment, c"__mod_init_func"));
            let distances = section::<u32>(header, c"__TEXT", c"__init_offsets").iter();
            let by_distance = distances.map(|&distance| {
                mem::transmute::<*const u8, Constructor>(header.wrapping_add(distance as usize))
            });
            let by_address = addresses.into_iter().flatten().filter_map(|&it| it);
            by_address.chain(by_distance).collect()
        }
    }

    pub fn environment() -> Strings {
        // SAFETY: whoever changes the environment vouches that no other thread reads it.
        unsafe { (*libc::_NSGetEnviron()).cast_const().cast() }
    }
}
