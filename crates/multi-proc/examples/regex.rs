//! Runs the C library's regular expressions on inputs that can crash or hang it.
//!
//! `cargo run --example regex`

use anyhow::{Result, bail};
use multi_proc::prelude::*;
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::ptr;
use std::time::Duration;

fn is_match(pattern: &str, text: &str) -> Result<bool> {
    let (pattern, text) = (CString::new(pattern)?, CString::new(text)?);
    let mut regex = MaybeUninit::uninit();
    let regex = regex.as_mut_ptr();
    // SAFETY: the strings end in a NUL, the buffer is as long as the call is told, and the regex
    // is matched and freed only if it has compiled.
    unsafe {
        let code = libc::regcomp(regex, pattern.as_ptr(), libc::REG_EXTENDED);
        if code != 0 {
            let mut message = [0; 200];
            libc::regerror(code, regex, message.as_mut_ptr(), message.len());
            bail!("{}", CStr::from_ptr(message.as_ptr()).to_string_lossy());
        }
        let found = libc::regexec(regex, text.as_ptr(), 0, ptr::null_mut(), 0) == 0;
        libc::regfree(regex);
        Ok(found)
    }
}

fn main() {
    let (nested, run) = ("(".repeat(200_000), "a".repeat(200));
    // With glibc, the third overflows the stack and the fifth outlasts its deadline.
    let inputs = [
        ("a date", "^[0-9]{4}-[0-9]{2}$", "2024-05"),
        ("a typo", "[a-", "abc"),
        ("deep nesting", &nested, "abc"),
        ("a word", "^[a-z]+$", "two words"),
        (
            "back-references",
            r"^(a*)(a*)(a*)(a*)(a*)\1\2\3\4\5\1\2\3b?$",
            &run,
        ),
    ];
    let results = Processes::new()
        .task_timeout(Duration::from_secs(1))
        .grace(Duration::ZERO)
        .map(inputs, |_, (_, pattern, text)| is_match(pattern, text));
    for ((name, ..), result) in inputs.iter().zip(results) {
        match result {
            Ok(true) => println!("{name}: matches"),
            Ok(false) => println!("{name}: does not match"),
            Err(error) => println!("{name}: {error}"),
        }
    }
}
