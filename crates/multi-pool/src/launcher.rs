//! Starting a pool's workers.

use crate::briefing::Briefing;
use crate::mark::{self, Entry, WorkerMark};
use crate::program::Program;
use crate::{sandbox, strays};
use multi_core::ErrorKind;
use multi_core::backend::{Failure, attempt};
use multi_link::{Link, SetMemory};
use multi_log::Filter;
use multi_os::descendants::Mark;
use multi_os::signal::with_signals_blocked;
use multi_os::{Child, Mapping, Socket, clock, host_output, socket_pair};
use multi_output::{Output, WorkerEnds};
use multi_supervisor::supervisor::{Sleep, Supervised};
use multi_supervisor::{Confined, Mode, NewWorker, Preload, WorkerSet};
use multi_worker::signals::has_default_action;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{env, io};

/// How much is kept of what a loader says.
const LOADERS_WORDS: usize = 2048;

/// The parent's ends, and the worker's.
type Pipes = (Output, WorkerEnds);

/// One side's hold on a confined worker's memory, and its end of that worker's socket.
type Ends<M> = (M, Socket);

pub(crate) struct Launcher {
    program: &'static Program,
    mark: WorkerMark,
    briefing: Briefing,
    variables: Vec<(OsString, OsString)>,
    directory: Option<PathBuf>,
    /// The file of the set's memory.
    memory: File,
    /// The workers' end of the pool's socket.
    socket: Arc<Socket>,
    pub set: WorkerSet,
}

impl Launcher {
    /// Makes the set of a pool. Its workers start with the directory that the caller has now.
    pub fn new(
        (program, mark): (&'static Program, WorkerMark),
        briefing: Briefing,
        variables: Vec<(OsString, OsString)>,
        mode: Mode,
    ) -> io::Result<Self> {
        let ((memory, mapping), (ours, theirs)) = (shared_memory(SetMemory::LEN)?, socket_pair()?);
        let (options, socket) = (Arc::new(briefing.options.clone()), Arc::new(theirs));
        let sockets = Some((ours, Arc::clone(&socket)));
        Ok(Self {
            program,
            mark,
            briefing,
            variables,
            directory: env::current_dir().ok(),
            memory,
            socket,
            set: WorkerSet::new(options, mode, SetMemory::new(mapping), sockets),
        })
    }

    /// Starts a worker if the set wants one, and says whether it has tried. It does not wait for the
    /// worker to be ready.
    fn add_worker(&self) -> bool {
        // Even after a panic the slot is filled or emptied, since the pool's end waits for that.
        self.set
            .add_worker(&mut |slot| attempt(|| self.launch(slot))?)
    }

    /// Has the caller start some of a new pool's workers, since each start keeps the supervisor
    /// waiting until its `exec`.
    ///
    /// A worker is signalled when the thread that has started it ends, so only the main thread can.
    /// On macOS each of two at once could inherit the other's descriptors.
    pub fn help_to_start(self: Arc<Self>) {
        if cfg!(target_os = "linux") && multi_os::is_main_thread() {
            for _ in 1..self.briefing.options.workers {
                self.add_worker();
            }
        }
    }

    fn launch(&self, slot: usize) -> Result<NewWorker, Failure> {
        let refuse = |why| Failure::text(ErrorKind::NotStarted, why);
        self.program.check().map_err(refuse)?;
        let options = &self.briefing.options;
        let output = Output::open(options.capture_output, options.is_confined())?;
        let errors =
            (self.program.library.as_ref()).map(|_| Output::open(Some(LOADERS_WORDS), false));
        self.spawn(slot, output, errors.transpose()?).or_else(|error| {
            self.program.executable.check().map_err(refuse)?;
            let advice = match error.kind() {
                io::ErrorKind::NotFound => {
                    "the program's loader or libraries are missing; after a chroot, put them in it"
                }
                io::ErrorKind::PermissionDenied => {
                    "let the program's user execute it, and enter its directory"
                }
                _ => "use fewer, or raise the limit on processes, descriptors or memory",
            };
            let what = format!("the OS refused to start a worker; {advice}");
            Err(Failure::refused(what, &error))
        })
    }

    /// `errors` is there if the worker is to preload a library.
    fn spawn(
        &self,
        slot: usize,
        (output, ends): Pipes,
        errors: Option<Pipes>,
    ) -> io::Result<NewWorker> {
        let (started_at, (file, mapping), (ours, theirs)) =
            (clock::now(), shared_memory(Link::LEN)?, socket_pair()?);
        // gVisor refuses this, but no sandbox there can open a file.
        if (self.briefing.sandbox.as_ref()).is_some_and(sandbox::Policy::may_open_files) {
            ends.forbid_reading()?;
        }
        let (own_ends, parents_ends) = self.own_memory_and_socket()?.unzip();
        let (memory, socket) = match &own_ends {
            Some((memory, socket)) => (memory, socket),
            None => (&self.memory, &*self.socket),
        };
        let (confined, own_socket) = parents_ends.unzip();
        let shared = [memory.as_fd(), file.as_fd(), socket.as_fd()];
        let mark = Mark::for_child();
        let briefing = self.briefing_for(slot, mark, &ends);
        let mut command = self.command();
        let mut arguments = multi_os::arguments().into_iter();
        command.arg0(arguments.next().unwrap_or_default());

        let preload = match self.program.library.as_ref().zip(errors) {
            // With the program's own arguments, a worker takes the same way to `init`.
            None => {
                brief(&ours, &briefing, &shared)?;
                mark::put_on(&mut command, &self.mark, None);
                // They may have secrets.
                if confined.is_none() || self.mark.entry == Entry::Init {
                    command.args(arguments);
                }
                command.stdin(OwnedFd::from(theirs));
                if let Some(pipe) = ends.output() {
                    command.stdout(pipe.try_clone_to_owned()?);
                }
                if let Some(pipe) = ends.errors() {
                    command.stderr(pipe.try_clone_to_owned()?);
                }
                None
            }
            // If the preload fails, the host's `main` runs. So the process gets nothing to work on,
            // and the program's streams only with its briefing. Node would close those at an `exec`.
            Some((library, (errors, errors_end))) => {
                let copy = |pipe: Option<BorrowedFd<'_>>, own| match pipe {
                    Some(pipe) => pipe.try_clone_to_owned(),
                    None => host_output::copy(own),
                };
                let (stdout, stderr) = (io::stdout(), io::stderr());
                let streams = [
                    copy(ends.output(), stdout.as_fd())?,
                    copy(ends.errors(), stderr.as_fd())?,
                ];
                let streams = streams.each_ref().map(AsFd::as_fd);
                brief(&ours, &briefing, &[&shared[..], &streams].concat())?;
                let name = library.preload_name()?;
                mark::put_on(&mut command, &self.mark, Some(&name));
                command.arg("--version").stdin(mark::no_input()?);
                let pipe = errors_end.errors().expect("a capture has its pipe");
                command
                    .stdout(OwnedFd::from(theirs))
                    .stderr(pipe.try_clone_to_owned()?);
                let socket = ours.as_fd().try_clone_to_owned()?;
                Some(Preload {
                    library,
                    errors,
                    socket,
                })
            }
        };
        // A worker sets its own limit, which a host's `main` does not.
        if !mark.fits_limit() || preload.is_some() {
            command.env(Mark::VARIABLE, mark.variable());
        }
        // The worker unblocks them once it has its handlers.
        let pid = Pid::from_raw(with_signals_blocked(|| command.spawn())?.id() as i32);
        Ok(NewWorker {
            slot,
            // A confined worker shuts that socket down, so it tells nothing of its end.
            process: Child::adopt(pid, confined.is_none().then(|| ours.into())),
            mark,
            link: Link::new(mapping.into(), 0),
            output,
            preload,
            socket: own_socket,
            confined,
            started_at,
        })
    }

    fn briefing_for(&self, slot: usize, mark: Mark, pipes: &WorkerEnds) -> Briefing {
        Briefing {
            slot,
            dies_of_sigpipe: has_default_action(Signal::SIGPIPE),
            has_pipes: [pipes.output(), pipes.errors()].map(|it| it.is_some()),
            log_filter: Filter::current().0,
            mark: (mark.number, mark.hard_limit, mark.made_at.0),
            strays: strays::find(self.briefing.options.is_confined()),
            ..self.briefing.clone()
        }
    }

    /// What a confined worker has in place of the pool's, and the parent's ends of those.
    fn own_memory_and_socket(&self) -> io::Result<Option<(Ends<File>, Ends<Confined>)>> {
        if !self.briefing.options.is_confined() {
            return Ok(None);
        }
        let ((file, mapping), (ours, theirs)) = (shared_memory(SetMemory::LEN)?, socket_pair()?);
        theirs.shrink_buffer()?;
        let confined = Confined::new(SetMemory::new(mapping));
        Ok(Some(((file, theirs), (confined, ours))))
    }

    /// The executable, with the pool's variables and directory.
    fn command(&self) -> Command {
        let mut command = Command::new(&self.program.executable.path);
        if self.briefing.options.is_confined() {
            command.env_clear().envs(sandbox::loaders_variables());
        }
        command.envs(self.variables.iter().cloned());
        // One that has been deleted since cannot be entered.
        let is_needed =
            |path: &&PathBuf| env::current_dir().ok().as_ref() != Some(path) && path.is_dir();
        self.directory
            .as_ref()
            .filter(is_needed)
            .inspect(|path| _ = command.current_dir(path));
        command
    }
}

impl Supervised for Launcher {
    fn supervise(self: Arc<Self>, sleep: &mut Sleep) -> bool {
        let goes_on = self.set.supervise(sleep, false);
        if self.add_worker() {
            sleep.until = 0;
        }
        goes_on
    }

    fn stand_in(&self) {
        self.set.step();
        self.add_worker();
    }
}

/// Sends what a worker reads first, with the set's memory, its link, its socket and perhaps its streams.
fn brief(socket: &Socket, briefing: &Briefing, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let bytes = postcard::to_stdvec(briefing).expect("numbers always encode");
    socket.send(&bytes, fds)
}

fn shared_memory(len: usize) -> io::Result<(File, Mapping)> {
    let file = multi_os::file::memory(len)?;
    let mapping = Mapping::of_file(file.as_fd(), 0, len)?;
    // SAFETY: only the pool's set will hold it, and an inherited set is neither used nor dropped.
    unsafe { mapping.set_inherited(0..len, false) };
    Ok((file, mapping))
}
