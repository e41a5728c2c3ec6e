//! A library with a pool inside. A host calls [`guest_run`] with the name of a step, which prints
//! what it has seen.

mod checks;
mod node;

pub use checks::check_everything;
use multi_proc::prelude::*;
use std::ffi::{CStr, c_char};
use std::sync::Mutex;

/// As a library would keep it: it is never dropped.
static KEPT: Mutex<Option<Pool>> = Mutex::new(None);

/// Runs the step with this name.
///
/// # Safety
///
/// `step` must end in a NUL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guest_run(step: *const c_char) {
    // SAFETY: the caller vouches for it.
    let step = unsafe { CStr::from_ptr(step) };
    let step = step.to_string_lossy();
    let line = run(&step).map_or_else(|error| format!("{error}\n"), |()| format!("{step}: ok\n"));
    // SAFETY: it reads that many bytes. `println!` needs thread-locals, which a static host lacks.
    unsafe { libc::write(1, line.as_ptr().cast(), line.len()) };
}

fn run(step: &str) -> anyhow::Result<()> {
    let (context, mut kept) = (Context::new(), KEPT.lock().unwrap());
    match (step, kept.as_ref()) {
        ("check", _) => check_everything(),
        ("build", _) => *kept = Some(Pool::new(2)?),
        ("isolate", _) => multi_proc::isolate((), |_, ()| Ok(()))?,
        ("print", Some(pool)) => pool.call(&context, (), |_, ()| {
            println!("to standard output");
            eprintln!("to standard error");
            Ok(())
        })?,
        // Each worker is replaced.
        ("crash", Some(pool)) => drop(pool.map(&context, 0..2, checks::crash)),
        _ => anyhow::bail!("cannot {step}"),
    }
    Ok(())
}
