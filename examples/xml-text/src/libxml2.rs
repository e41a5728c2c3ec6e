//! The system's libxml2, used as carelessly as many programs use it.

use anyhow::{Context, Result, ensure};
use libloading::Library;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null;
use std::sync::OnceLock;

/// Replaces each entity with its text, even with that of a file which the document names.
const XML_PARSE_NOENT: c_int = 1 << 1;
/// Prints nothing.
const XML_PARSE_NOERROR_NOWARNING: c_int = 1 << 5 | 1 << 6;
/// The example has no need to show that a document can name a URL too.
const XML_PARSE_NONET: c_int = 1 << 11;

type Pointer = *mut c_void;
type ReadMemory =
    unsafe extern "C" fn(*const u8, c_int, *const c_char, *const c_char, c_int) -> Pointer;

static LIBRARY: OnceLock<Library> = OnceLock::new();

/// Loads the library. That takes files, so it is for `on_start`, which runs before the confinement.
pub fn load() -> Result<()> {
    // SAFETY: the library's constructors may run at any time.
    let open = |name| unsafe { Library::new(name) };
    let library = open("libxml2.so.2").or_else(|_| open("libxml2.so.16"));
    let library =
        library.context("cannot load libxml2; install it, as with `apt install libxml2`")?;
    LIBRARY.get_or_init(|| library);
    Ok(())
}

/// All the text in `document`, with single spaces between its words.
pub fn text_of(document: &[u8]) -> Result<String> {
    let library = LIBRARY.get().context("libxml2 has not been loaded")?;
    let len = c_int::try_from(document.len()).context("it is too large")?;
    let options = XML_PARSE_NOENT | XML_PARSE_NOERROR_NOWARNING | XML_PARSE_NONET;
    // SAFETY: each function has the type that libxml2's headers give it, and `xmlFree` is a variable that
    // holds one. The tree and the text are freed once, after their last use.
    unsafe {
        let read = library.get::<ReadMemory>("xmlReadMemory")?;
        let content =
            library.get::<unsafe extern "C" fn(Pointer) -> *mut c_char>("xmlNodeGetContent")?;
        let root =
            library.get::<unsafe extern "C" fn(Pointer) -> Pointer>("xmlDocGetRootElement")?;
        let free_tree = library.get::<unsafe extern "C" fn(Pointer)>("xmlFreeDoc")?;
        let free = **library.get::<*const unsafe extern "C" fn(*mut c_char)>("xmlFree")?;

        let tree = read(document.as_ptr(), len, null(), null(), options);
        ensure!(!tree.is_null(), "it is not well-formed XML");
        let text = content(root(tree));
        free_tree(tree);
        ensure!(!text.is_null(), "there is no memory for its text");
        let words = Vec::from_iter(
            CStr::from_ptr(text)
                .to_string_lossy()
                .split_whitespace()
                .map(String::from),
        );
        free(text);
        Ok(words.join(" "))
    }
}
