//! How a copy of the program learns that it is a worker.
//!
//! The mark is a variable in its environment, which no loader drops, and one of its standard
//! streams is a socket to its parent. A constructor takes both away as the program is loaded, so
//! that neither the program nor anything that it starts sees them.

use crate::code;
use crate::program::Program;
use multi_os::{Library, Socket};
use multi_worker::signals;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::dup2_stdin;
use std::any::TypeId;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Write;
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

/// Runs tasks until the process ends, once it has called the function that finishes its loading.
pub(crate) type WorkerMain = fn(&Arrival, fn()) -> !;

/// What a process has been given, to be a worker with.
pub(crate) struct Arrival {
    pub entry: Entry,
    /// The parent names it. So the linker leaves it out of a program that builds no pool.
    pub main: WorkerMain,
    /// Whether it has been started with this library preloaded.
    pub is_preloaded: bool,
    pub socket: Socket,
}

/// What a worker must know before it reads its briefing.
pub(crate) struct WorkerMark {
    pub entry: Entry,
    pub build: u64,
    /// The name of its [`WorkerMain`].
    pub main: usize,
    /// The signals that it is to block. Its starter blocks them all.
    pub blocked: SigSet,
}

/// Tells this copy of the crate from another version in the same executable or library.
fn this_copy() -> u64 {
    code::hash(TypeId::of::<Entry>())
}

/// Marks `command`. With a `library`, that is preloaded under this name, and the socket is the
/// standard output.
pub(crate) fn put_on(command: &mut Command, mark: &WorkerMark, library: Option<&OsStr>) {
    let WorkerMark {
        entry,
        build,
        main,
        blocked,
    } = mark;
    let bits = blocked.iter().fold(0_u64, |bits, it| bits | 1 << it as i32);
    let (copy, is_at_init) = (this_copy(), u8::from(*entry == Entry::Init));
    let mut value = OsString::from(format!("{copy},{build},{main},{is_at_init},{bits},"));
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
    ARRIVAL.get_or_init(take_once).as_ref()
}

/// Ends a process that has been started as a worker, and cannot be one.
pub(crate) fn refuse(why: &str) -> ! {
    let _ = writeln!(
        io::stderr(),
        "multi-proc: this process cannot be a worker: {why}"
    );
    multi_worker::exit(1)
}

fn take_once() -> Option<Arrival> {
    let value = env::var_os(VARIABLE)?;
    let mut fields = value.as_bytes().splitn(6, |&byte| byte == b',');
    let mut number = || str::from_utf8(fields.next()?).ok()?.parse::<u64>().ok();
    let (copy, build, main) = (number()?, number()?, number()? as usize);
    let (is_at_init, bits) = (number()? == 1, number()?);
    let library = Some(OsStr::from_bytes(fields.next()?)).filter(|it| !it.is_empty());
    if copy != this_copy() || library.is_some() == multi_os::module::is_in_executable() {
        return None;
    }
    if let Some(library) = library
        && !Library::was_preloaded_as(library)?
    {
        refuse("its loader has ignored the preload, and its `main` has run");
    }
    // This also refuses a setuid program, whose starter must not get to choose what it runs.
    if Program::get(true).unwrap_or_else(|why| refuse(&why)).build != build {
        refuse("it is not the build that started it; restart the program");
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
    Some(Arrival {
        entry: if is_at_init {
            Entry::Init
        } else {
            Entry::Constructor
        },
        // SAFETY: the parent is the same build, and has named a function of this type.
        main: unsafe { code::function(main) },
        is_preloaded: library.is_some(),
        socket: socket.unwrap_or_else(|error| refuse(&error.to_string())),
    })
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
