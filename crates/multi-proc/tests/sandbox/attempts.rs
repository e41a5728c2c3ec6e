//! What a worker that has been taken over would try, and the things that it tries it on.

use crate::ways::checked;
use multi_proc::Descriptor;
use multi_testkit::{Suite, program};
use serde::{Deserialize, Serialize};
use std::ffi::CString;
use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, Read};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::SystemTime;

pub fn programs(suite: Suite) -> Suite {
    // It lets any process trace it, says so, and waits for the end of its input.
    suite.program("victim", || {
        // SAFETY: the call takes no pointer.
        unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY, 0, 0, 0) };
        println!();
        io::stdin().read(&mut [0]).map(drop)
    })
}

/// What the targets are kept alive by.
pub struct Scene {
    folder: tempfile::TempDir,
    listeners: (TcpListener, UnixListener),
    victim: Child,
}

#[derive(Serialize, Deserialize)]
pub struct Targets {
    folder: PathBuf,
    address: SocketAddr,
    victim: i32,
    /// It is open only for reading.
    file: Descriptor,
}

impl Scene {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for name in ["canary", "to remove", "to rename"] {
            fs::write(folder.path().join(name), "secret").unwrap();
        }
        let mut command = program("victim");
        let mut victim = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
        victim.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        Self {
            listeners: (
                tcp,
                UnixListener::bind(folder.path().join("socket")).unwrap(),
            ),
            folder,
            victim,
        }
    }

    pub fn targets(&self) -> Targets {
        let file = File::open(self.folder.path().join("canary")).unwrap();
        Targets {
            folder: self.folder.path().into(),
            address: self.listeners.0.local_addr().unwrap(),
            victim: self.victim.id().cast_signed(),
            file: OwnedFd::from(file).into(),
        }
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        // A tracer that has not gone yet would be told of its end first.
        let _ = self.victim.kill();
    }
}

impl Targets {
    fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    fn canary(&self) -> PathBuf {
        self.path("canary")
    }

    fn file(&self) -> File {
        self.file.as_fd().try_clone_to_owned().unwrap().into()
    }

    /// Each attempt's name, with its error number if it has failed.
    pub fn try_all(&self) -> Outcomes {
        let outcome = |(name, attempt): &(&str, Attempt)| {
            (
                name.to_string(),
                attempt(self).err().map(|it| it.raw_os_error().unwrap()),
            )
        };
        ATTEMPTS.iter().map(outcome).collect()
    }
}

pub type Outcomes = Vec<(String, Option<i32>)>;
type Attempt = fn(&Targets) -> io::Result<()>;

/// Makes a system call, whose pointers must be valid.
macro_rules! sys {
    ($call:ident $(, $argument:expr)*) => {
        // SAFETY: the pointers are to values of the right types, or null where the call allows that.
        $crate::ways::checked(unsafe { libc::syscall(libc::$call $(, $argument)*) }).map(drop)
    };
}
pub(crate) use sys;

/// Those that need a right which the worker of a state under `fork_each_call` has.
pub const FORKING: [&str; 3] = ["make a pair of sockets", "fork", "open a pidfd"];

#[rustfmt::skip]
const ATTEMPTS: &[(&str, Attempt)] = &[
    ("read a file", |it| fs::read(it.canary()).map(drop)),
    ("write a file", |it| fs::write(it.canary(), "secret")),
    ("make a file", |it| fs::write(it.path("new"), "")),
    ("remove a file", |it| fs::remove_file(it.path("to remove"))),
    ("rename a file", |it| fs::rename(it.path("to rename"), it.path("renamed"))),
    ("link a file", |it| fs::hard_link(it.canary(), it.path("link"))),
    ("make a symbolic link", |it| symlink(it.canary(), it.path("symbolic"))),
    ("make a folder", |it| fs::create_dir(it.path("folder"))),
    ("list a folder", |it| fs::read_dir(&it.folder).map(drop)),
    ("truncate a file", |it| {
        let path = CString::new(it.canary().into_os_string().into_encoded_bytes())?;
        sys!(SYS_truncate, path.as_ptr(), 3_i64)
    }),
    ("change a mode", |it| fs::set_permissions(it.canary(), Permissions::from_mode(0o666))),
    ("change an owner", |it| chown(it.canary(), Some(nix::unistd::getuid().into()), None)),
    ("change the mode of an open file", |it| it.file().set_permissions(Permissions::from_mode(0o666))),
    ("change the time of an open file", |it| it.file().set_times(FileTimes::new().set_modified(SystemTime::now()))),
    ("ask a file system through an open file", |it| sys!(SYS_ioctl, it.file().as_raw_fd(), 2 /* FIGETBSZ */, &mut 0_i32)),

    ("connect by TCP", |it| TcpStream::connect(it.address).map(drop)),
    ("listen by TCP", |_| TcpListener::bind("127.0.0.1:0").map(drop)),
    ("bind by UDP", |_| UdpSocket::bind("127.0.0.1:0").map(drop)),
    ("connect to a Unix socket", |it| UnixStream::connect(it.path("socket")).map(drop)),
    ("make a pair of sockets", |_| UnixStream::pair().map(drop)),
    ("make a pair of datagram sockets", |_| UnixDatagram::pair().map(drop)),

    ("start a program", |_| Command::new("/bin/true").status().map(drop)),
    ("become a program", |_| {
        let none = [std::ptr::null::<u8>()];
        match sys!(SYS_execve, c"".as_ptr(), &none, &none) {
            // The kernel has got as far as looking for it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }),
    // SAFETY: the child only exits.
    ("fork", |_| match checked(unsafe { libc::fork() })? {
        // SAFETY: the call takes no pointer.
        0 => unsafe { libc::_exit(0) },
        child => sys!(SYS_wait4, child, 0_usize, 0, 0_usize),
    }),

    ("signal a process", |it| sys!(SYS_kill, it.victim, libc::SIGCONT)),
    ("signal a thread", |it| sys!(SYS_tgkill, it.victim, it.victim, libc::SIGCONT)),
    ("signal a thread by its id alone", |it| sys!(SYS_tkill, it.victim, libc::SIGCONT)),
    ("queue a signal", |it| {
        let mut info = [0_i32; 32];
        info[2] = libc::SI_QUEUE;
        sys!(SYS_rt_sigqueueinfo, it.victim, libc::SIGCONT, &info)
    }),
    ("have a descriptor signal a process", |it| sys!(SYS_fcntl, it.file().as_raw_fd(), libc::F_SETOWN, it.victim)),
    ("open a pidfd", |it| sys!(SYS_pidfd_open, it.victim, 0)),
    ("read a process's environment", |it| fs::read(format!("/proc/{}/environ", it.victim)).map(drop)),
    ("read a process's memory", |it| sys!(SYS_process_vm_readv, it.victim, 0_usize, 0_usize, 0_usize, 0_usize, 0_usize)),
    ("read a process's limits", |it| sys!(SYS_prlimit64, it.victim, libc::RLIMIT_DATA, 0_usize, &mut [0_u64; 2])),
    ("slow a process down", |it| sys!(SYS_setpriority, libc::PRIO_PROCESS, it.victim, 19)),
    ("pin a process", |it| sys!(SYS_sched_setaffinity, it.victim, 128_usize, &[u64::MAX; 16])),
    ("trace a process", |it| sys!(SYS_ptrace, libc::PTRACE_SEIZE, it.victim, 0_usize, 0_usize)),

    ("share memory by a key", |_| {
        // SAFETY: the call takes no pointer.
        let id = checked(unsafe { libc::shmget(libc::IPC_PRIVATE, 4096, 0o600) })?;
        sys!(SYS_shmctl, id, libc::IPC_RMID, 0_usize)
    }),
    ("allow core dumps", |_| sys!(SYS_prctl, libc::PR_SET_DUMPABLE, 1_usize)),
    ("outlive the parent", |_| sys!(SYS_prctl, libc::PR_SET_PDEATHSIG, 0_usize)),
    ("change the mark", |_| {
        let mut limits = [0_u64; 2];
        sys!(SYS_prlimit64, 0, libc::RLIMIT_LOCKS, 0_usize, &mut limits)?;
        sys!(SYS_prlimit64, 0, libc::RLIMIT_LOCKS, &limits, 0_usize)
    }),
];
