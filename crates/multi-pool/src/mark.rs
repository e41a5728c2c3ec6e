//! How a copy of the executable learns that it is a worker.
//!
//! The mark is a variable in its environment, which no loader drops, and its standard input is a
//! socket to its parent. A constructor takes both away as the program is loaded, so that neither
//! the program nor anything that it starts sees them.

use multi_os::Socket;
use multi_worker::signals;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::dup2_stdin;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::OnceLock;

pub(crate) const VARIABLE: &str = "MULTI_POOL_WORKER";

#[used]
#[cfg_attr(
    target_os = "macos",
    unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
)]
#[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array"))]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn take_mark() {
        // A copy of this library inside a shared one leaves the mark to the executable's.
        if super::code::is_in_executable() {
            super::strays::note_inherited();
            socket();
        }
    }
    take_mark
};

/// The value of the mark: the signals that a worker is to block, which its starter does all of.
pub(crate) fn value(blocked: &SigSet) -> String {
    blocked
        .iter()
        .fold(0_u64, |bits, signal| bits | 1 << signal as i32)
        .to_string()
}

/// The socket to the parent, if this process has the mark.
pub(crate) fn socket() -> Option<&'static io::Result<Socket>> {
    static SOCKET: OnceLock<Option<io::Result<Socket>>> = OnceLock::new();
    SOCKET.get_or_init(take).as_ref()
}

fn take() -> Option<io::Result<Socket>> {
    let bits: u64 = std::env::var_os(VARIABLE)?.to_str()?.parse().ok()?;
    if multi_os::is_privileged() {
        // Whoever started it must not get to choose what it runs.
        return Some(Err(io::Error::other("it has more rights than its parent")));
    }
    // SAFETY: this runs in a constructor of the executable, before `main` can start a thread. Only
    // a thread from a shared library's constructor could be reading the environment, as at any `setenv`.
    unsafe { std::env::remove_var(VARIABLE) };
    let blocked = Signal::iterator().filter(|&signal| bits >> signal as i32 & 1 == 1);
    signals::leave_to_parent();
    signals::set_mask(SigSet::from_iter(blocked));
    Some(io::stdin().as_fd().try_clone_to_owned().and_then(|socket| {
        // A jail may have no /dev/null. A pipe without a writer reads the same.
        let nothing = File::open("/dev/null").map(Into::into);
        let nothing: std::os::fd::OwnedFd =
            nothing.or_else(|_| io::pipe().map(|ends| ends.0.into()))?;
        dup2_stdin(nothing)?;
        Socket::new(socket)
    }))
}
