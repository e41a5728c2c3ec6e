//! How a copy of the program learns that it is a worker.
//!
//! The mark is a variable in its environment, which no loader drops, and one of its standard
//! streams is a socket to its parent. A constructor takes both away as the program is loaded, so
//! that neither the program nor anything that it starts sees them.

use multi_os::{Library, Socket};
use multi_worker::signals;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::dup2_stdin;
use std::any::TypeId;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::sync::OnceLock;
use std::{env, io};

const VARIABLE: &str = "MULTI_POOL_WORKER";

/// Where a process becomes a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// At `init`, in `main`.
    Init,
    /// In our constructor.
    Constructor,
}

/// What a process has been given, to be a worker with.
pub(crate) struct Arrival {
    pub entry: Entry,
    /// Whether it has been started with this library preloaded.
    pub is_preloaded: bool,
    pub socket: Socket,
}

/// Tells this copy of the crate from another version in the same executable or library.
fn this_copy() -> u64 {
    let mut hasher = DefaultHasher::new();
    TypeId::of::<Entry>().hash(&mut hasher);
    hasher.finish()
}

/// Marks `command`, whose worker is to block the signals `blocked`: its starter blocks them all.
/// With a `library`, that is preloaded under this name, and the socket is the standard output.
pub(crate) fn put_on(
    command: &mut Command,
    entry: Entry,
    blocked: &SigSet,
    library: Option<&OsStr>,
) {
    let bits = blocked.iter().fold(0_u64, |bits, it| bits | 1 << it as i32);
    let is_at_init = u8::from(entry == Entry::Init);
    let mut value = OsString::from(format!("{},{is_at_init},{bits},", this_copy()));
    value.push(library.unwrap_or_default());
    command.env(VARIABLE, value);
    if let Some(library) = library {
        let own = command.get_envs().find(|it| it.0 == Library::VARIABLE);
        let others = own.and_then(|it| it.1.map(OsString::from));
        let mut list = library.to_owned();
        // glibc runs the constructors of the first one last, and ours does not return.
        if let Some(others) = others.or_else(|| env::var_os(Library::VARIABLE)) {
            list.extend([":".into(), others]);
        }
        command.env(Library::VARIABLE, list);
    }
}

/// Whether this process has a mark that nobody has taken.
pub(crate) fn is_left_over() -> bool {
    env::var_os(VARIABLE).is_some()
}

/// Takes the mark, if there is one for this copy of the crate. The first call must come from a
/// constructor. A process that has it and cannot be a worker ends here.
pub(crate) fn take() -> Option<&'static Arrival> {
    static ARRIVAL: OnceLock<Option<Arrival>> = OnceLock::new();
    let take = || take_once().map(|it| it.unwrap_or_else(|why| crate::worker::refuse(&why)));
    ARRIVAL.get_or_init(take).as_ref()
}

fn take_once() -> Option<Result<Arrival, String>> {
    let value = env::var_os(VARIABLE)?;
    let mut fields = value.as_bytes().splitn(4, |&byte| byte == b',');
    let mut number = || str::from_utf8(fields.next()?).ok()?.parse::<u64>().ok();
    let (copy, is_at_init, bits) = (number()?, number()? == 1, number()?);
    let library = Some(OsStr::from_bytes(fields.next()?)).filter(|it| !it.is_empty());
    if copy != this_copy() || library.is_some() == multi_os::module::is_in_executable() {
        return None;
    }
    if let Some(library) = library
        && !Library::was_preloaded_as(library)?
    {
        return Some(Err(
            "its loader has ignored the preload, and its `main` has run".into(),
        ));
    }
    if multi_os::is_privileged() {
        // Whoever started it must not get to choose what it runs.
        return Some(Err("it has more rights than its parent".into()));
    }
    // SAFETY: this runs in a constructor, before `main` can start a thread. Only a thread from
    // another constructor could be reading the environment, as at any `setenv`.
    unsafe {
        env::remove_var(VARIABLE);
        library.inspect(|library| remove_preload(library));
    }
    let blocked = Signal::iterator().filter(|&signal| bits >> signal as i32 & 1 == 1);
    signals::leave_to_parent();
    signals::set_mask(SigSet::from_iter(blocked));
    let socket = take_socket(library.is_some());
    let arrival = |socket| Arrival {
        entry: if is_at_init {
            Entry::Init
        } else {
            Entry::Constructor
        },
        is_preloaded: library.is_some(),
        socket,
    };
    Some(socket.map(arrival).map_err(|error| error.to_string()))
}

/// Leaves the list of preloads as the user had it.
///
/// # Safety
///
/// No other thread may read the environment.
unsafe fn remove_preload(library: &OsStr) {
    let list = env::var_os(Library::VARIABLE).unwrap_or_default();
    // SAFETY: the caller vouches for it.
    unsafe {
        match list.as_bytes().strip_prefix(library.as_bytes()) {
            Some([]) => env::remove_var(Library::VARIABLE),
            Some([b':', others @ ..]) => env::set_var(Library::VARIABLE, OsStr::from_bytes(others)),
            _ => {}
        }
    }
}

fn take_socket(is_output: bool) -> io::Result<Socket> {
    multi_os::open_closed_streams();
    if is_output {
        // The briefing brings the stream that replaces it.
        return Socket::new(io::stdout().as_fd().try_clone_to_owned()?);
    }
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    dup2_stdin(no_input()?)?;
    Socket::new(socket)
}

/// A file that is always at its end.
pub(crate) fn no_input() -> io::Result<OwnedFd> {
    // A jail may have no /dev/null. A pipe without a writer reads the same.
    let nothing = File::open("/dev/null").map(Into::into);
    nothing.or_else(|_| io::pipe().map(|ends| ends.0.into()))
}
