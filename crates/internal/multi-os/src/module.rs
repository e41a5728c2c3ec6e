//! Which executable or shared library an address is in. Nothing here allocates.

use std::ffi::CStr;
use std::ops::Range;

/// A loaded file. It is not to be kept, since the file can be unloaded.
#[derive(Debug)]
pub struct Module<'a> {
    /// Otherwise it is a shared library.
    pub is_executable: bool,
    /// On Linux it is empty for the executable.
    pub path: &'a [u8],
    /// Empty if it has none.
    pub build_id: &'a [u8],
    /// What was added to the addresses in the file.
    pub bias: usize,
    /// Some addresses that are all in it.
    pub range: Range<usize>,
    /// Where its headers are.
    pub(crate) headers: Range<usize>,
}

type Visitor<'a> = &'a mut dyn FnMut(Module<'_>);

impl Module<'_> {
    /// A number that no other module has.
    pub fn id(&self) -> usize {
        self.headers.start
    }
}

/// What `ask` says of the module that holds `address`, if one does.
pub fn with<T>(address: usize, mut ask: impl FnMut(Module<'_>) -> T) -> Option<T> {
    let mut answer = None;
    find(address, &mut |module| answer = Some(ask(module)));
    answer
}

/// An address in the module that has this code.
pub(crate) fn here() -> usize {
    (here as fn() -> usize) as usize
}

/// Whether this code is in the executable itself, and not in a shared library.
pub fn is_in_executable() -> bool {
    with(here(), |it| it.is_executable) == Some(true)
}

#[cfg(all(target_os = "linux", target_pointer_width = "32"))]
pub(crate) type Header = libc::Elf32_Phdr;
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
pub(crate) type Header = libc::Elf64_Phdr;

#[cfg(target_os = "linux")]
impl Module<'_> {
    /// The address and the length of its first segment of this `kind`.
    pub(crate) fn segment(&self, kind: u32) -> Option<(usize, usize)> {
        let count = self.headers.len() / size_of::<Header>();
        let first = std::ptr::with_exposed_provenance::<Header>(self.headers.start);
        // SAFETY: they are those that the C library has shown, of a module that is loaded.
        let headers = unsafe { std::slice::from_raw_parts(first, count) };
        let header = headers.iter().find(|it| it.p_type == kind)?;
        let start = self.bias.wrapping_add(header.p_vaddr as usize);
        Some((start, header.p_memsz as usize))
    }
}

/// Visits the module that holds `address`, if one does.
#[cfg(target_os = "linux")]
pub fn find(address: usize, visit: Visitor<'_>) {
    use libc::{c_void, dl_phdr_info};
    use std::slice::from_raw_parts;

    unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, search: *mut c_void) -> i32 {
        // SAFETY: the C library passes a valid description with that many headers, and our pointer.
        let (info, headers, (address, is_first, visit)) = unsafe {
            let headers = from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            let search = search.cast::<(usize, bool, Visitor<'_>)>();
            (&*info, headers, &mut *search)
        };
        let name = match info.dlpi_name.is_null() {
            true => &[],
            // SAFETY: the name ends in a NUL.
            false => unsafe { CStr::from_ptr(info.dlpi_name) }.to_bytes(),
        };
        // After `dlmopen`, glibc's list begins with a library.
        let is_executable =
            std::mem::take(is_first) && (name.is_empty() || cfg!(not(target_env = "gnu")));
        let bias = info.dlpi_addr as usize;
        let segments = |kind| {
            let of_kind = headers.iter().filter(move |it| it.p_type == kind);
            of_kind.map(|it| (bias.wrapping_add(it.p_vaddr as usize), it.p_memsz as usize))
        };
        let mut loaded = segments(libc::PT_LOAD).map(|(start, len)| start..start + len);
        let Some(range) = loaded.find(|range| range.contains(address)) else {
            return 0;
        };
        let build_id = segments(libc::PT_NOTE).find_map(|(start, len)| {
            // SAFETY: notes are loaded with the file's headers.
            find_build_id(unsafe { from_raw_parts(start as *const u8, len) })
        });
        visit(Module {
            is_executable,
            path: if is_executable { &[] } else { name },
            build_id: build_id.unwrap_or_default(),
            bias,
            range,
            headers: {
                let Range { start, end } = headers.as_ptr_range();
                start.expose_provenance()..end.addr()
            },
        });
        1
    }
    let mut search = (address, true, visit);
    // SAFETY: `each` gets the type of pointer that it expects.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut search).cast()) };
}

#[cfg(target_os = "linux")]
fn find_build_id(mut notes: &[u8]) -> Option<&[u8]> {
    const GNU_BUILD_ID: usize = 3;
    loop {
        let word = |at: usize| Some(u32::from_ne_bytes(*notes.get(at..)?.first_chunk()?) as usize);
        let (name_len, len, kind) = (word(0)?, word(4)?, word(8)?);
        let start = 12 + name_len.next_multiple_of(4);
        if kind == GNU_BUILD_ID && notes.get(12..start)? == b"GNU\0" {
            return notes.get(start..start + len);
        }
        notes = notes.get(start + len.next_multiple_of(4)..)?;
    }
}

/// Visits the module that holds `address`, if one does.
#[cfg(target_os = "macos")]
pub fn find(address: usize, visit: Visitor<'_>) {
    unsafe extern "C" {
        fn _dyld_image_count() -> u32;
        fn _dyld_get_image_header(image: u32) -> *mut libc::c_void;
        fn _dyld_get_image_vmaddr_slide(image: u32) -> usize;
    }
    // SAFETY: all zeros is a valid `Dl_info`, the address is only looked up, a number that is out
    // of range gives null, and the name ends in a NUL.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(address as _, &mut info) != 0
            && let Some(image) =
                (0.._dyld_image_count()).find(|&it| _dyld_get_image_header(it) == info.dli_fbase)
        {
            visit(Module {
                is_executable: info.dli_fbase.addr() == crate::system::address_in_executable(),
                path: CStr::from_ptr(info.dli_fname).to_bytes(),
                build_id: &[],
                bias: _dyld_get_image_vmaddr_slide(image),
                range: info.dli_fbase as usize..address + 1,
                headers: info.dli_fbase as usize..info.dli_fbase as usize,
            });
        }
    }
}
