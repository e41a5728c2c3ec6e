//! Starting a pool's workers.

use crate::briefing::Briefing;
use crate::{code, mark, strays};
use multi_core::ErrorKind;
use multi_core::backend::{Failure, attempt};
use multi_link::{Link, Output, SetMemory};
use multi_os::descendants::Mark;
use multi_os::signal::with_signals_blocked;
use multi_os::{Child, Executable, Mapping, Socket, clock, socket_pair};
use multi_supervisor::supervisor::{Sleep, Supervised};
use multi_supervisor::{Mode, NewWorker, WorkerSet};
use multi_worker::signals::has_default_action;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{env, io};

pub(crate) struct Launcher {
    executable: &'static Executable,
    briefing: Briefing,
    /// The user's variables, and the mark.
    variables: Vec<(OsString, OsString)>,
    directory: Option<PathBuf>,
    /// The file of the set's memory.
    memory: File,
    /// The workers' end of the pool's socket.
    socket: Arc<Socket>,
    pub set: WorkerSet,
}

impl Launcher {
    /// Makes the set of a pool. Its workers start with the directory and the signal mask that the
    /// caller has now.
    pub fn new(
        executable: &'static Executable,
        briefing: Briefing,
        mut variables: Vec<(OsString, OsString)>,
        mode: Mode,
    ) -> io::Result<Self> {
        variables.push((
            mark::VARIABLE.into(),
            mark::value(&SigSet::thread_get_mask()?).into(),
        ));
        let ((memory, mapping), (ours, theirs)) = (shared_memory(SetMemory::LEN)?, socket_pair()?);
        let (options, socket) = (Arc::new(briefing.options.clone()), Arc::new(theirs));
        let sockets = Some((ours, Arc::clone(&socket)));
        Ok(Self {
            executable,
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
        let check = || {
            let refuse = |why| Failure::text(ErrorKind::NotStarted, why);
            self.executable.check().map_err(refuse)
        };
        if self.executable.can_be_replaced() {
            check()?;
        }
        let capture = self.briefing.options.capture_output.map(Output::new);
        self.spawn(slot, capture.transpose()?).or_else(|error| {
            check()?;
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

    fn spawn(&self, slot: usize, capture: Option<(Output, OwnedFd)>) -> io::Result<NewWorker> {
        let (started_at, (file, mapping), (ours, theirs)) =
            (clock::now(), shared_memory(Link::LEN)?, socket_pair()?);
        let mark = Mark::for_child();
        let briefing = Briefing {
            slot,
            dies_of_sigpipe: has_default_action(Signal::SIGPIPE),
            mark: (mark.number, mark.hard_limit, mark.made_at.0),
            strays: strays::find(),
            ..self.briefing.clone()
        };
        let briefing = briefing.to_bytes(code::identity(self.executable));
        ours.send(
            &briefing,
            &[self.memory.as_fd(), file.as_fd(), self.socket.as_fd()],
            false,
        )?;
        drop(file);

        // With the program's own arguments, a worker takes the same way to `init`.
        let (mut command, mut arguments) = (
            Command::new(&self.executable.path),
            multi_os::arguments().into_iter(),
        );
        command
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments);
        command
            .envs(self.variables.iter().cloned())
            .stdin(OwnedFd::from(theirs));
        let (output, pipe) = capture.unzip();
        if let Some(pipe) = pipe {
            command.stdout(pipe.try_clone()?).stderr(pipe);
        }
        // One that has been deleted since cannot be entered.
        let is_needed =
            |path: &&PathBuf| env::current_dir().ok().as_ref() != Some(path) && path.is_dir();
        self.directory
            .as_ref()
            .filter(is_needed)
            .inspect(|path| _ = command.current_dir(path));
        if !mark.fits_limit() {
            command.env(Mark::VARIABLE, mark.variable());
        }
        // The worker unblocks them once it has its handlers.
        let pid = Pid::from_raw(with_signals_blocked(|| command.spawn())?.id() as i32);
        Ok(NewWorker {
            slot,
            process: Child::adopt(pid, Some(ours.into())),
            mark,
            link: Link::new(mapping.into(), 0),
            output,
            started_at,
        })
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

fn shared_memory(len: usize) -> io::Result<(File, Mapping)> {
    let file = multi_os::file::memory(len)?;
    let mapping = Mapping::of_file(file.as_fd(), 0, len)?;
    // SAFETY: only the pool's set will hold it, and an inherited set is neither used nor dropped.
    unsafe { mapping.set_inherited(0..len, false) };
    Ok((file, mapping))
}
