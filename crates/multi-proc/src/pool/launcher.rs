//! Starting a pool's workers.

use super::roster::Seat;
use super::{PoolBuilder, code, entry};
use crate::link::{Bell, Bells, Link, Shape};
use crate::options::Options;
use crate::process::Process;
use crate::squad::Worker;
use crate::sys;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_wire::Mapping;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The start of a worker's `argv[0]`.
pub(super) const MARK: &str = "multi-pool-worker ";
pub(super) const SHAPE: Shape = Shape::MANY_JOBS;
const MOST_WORKERS: usize = 1 << 16;

/// A pool's shared memory holds its bells, and then a link for each seat.
pub(super) fn link_offset(seat: usize) -> usize {
    Bells::LEN + seat * SHAPE.len()
}

/// The rest of a worker's `argv[0]`. Functions are given by their names in [`code`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Briefing {
    pub parent: i32,
    pub seat: usize,
    pub task_timeout: Option<Duration>,
    pub max_result_size: usize,
    pub memory_limit: Option<usize>,
    pub on_start: Option<usize>,
    pub packs: Vec<usize>,
}

impl Briefing {
    fn to_text(&self, identity: &str) -> String {
        let Self {
            parent,
            seat,
            task_timeout,
            max_result_size,
            memory_limit,
            on_start,
            packs,
        } = self;
        let fields = (
            parent,
            seat,
            task_timeout,
            max_result_size,
            memory_limit,
            on_start,
            packs,
        );
        let bytes = postcard::to_stdvec(&fields).expect("numbers always encode");
        bytes
            .iter()
            .fold(format!("{MARK}{identity} "), |text, byte| {
                text + &format!("{byte:02x}")
            })
    }

    /// `None` unless `text`, which follows the mark, was made by the build `identity`.
    pub fn parse(text: &str, identity: &str) -> Option<Self> {
        let digits = text.strip_prefix(identity)?.strip_prefix(' ')?;
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        let bytes: Vec<u8> = (0..digits.len())
            .step_by(2)
            .map(byte)
            .collect::<Option<_>>()?;
        let (parent, seat, task_timeout, max_result_size, memory_limit, on_start, packs) =
            postcard::from_bytes(&bytes).ok()?;
        (seat < MOST_WORKERS).then_some(Self {
            parent,
            seat,
            task_timeout,
            max_result_size,
            memory_limit,
            on_start,
            packs,
        })
    }
}

pub(super) struct Launcher {
    pub workers: usize,
    pub task_timeout: Option<Duration>,
    pub options: Arc<Options>,
    quota: usize,
    briefing: Briefing,
    executable: PathBuf,
    memory: File,
    bells: Bells,
    bells_given: AtomicU32,
}

impl Launcher {
    pub fn new(builder: PoolBuilder, workers: usize) -> Result<Self, Failure> {
        entry::identity()?;
        if workers > MOST_WORKERS {
            return Err(Failure::text(
                ErrorKind::NotStarted,
                format!("workers({workers}) is too many; give at most {MOST_WORKERS}"),
            ));
        }
        let PoolBuilder {
            task_timeout,
            recycle_after,
            on_start,
            options,
            ..
        } = builder;
        let briefing = Briefing {
            parent: std::process::id() as i32,
            seat: 0,
            task_timeout,
            max_result_size: options.max_result_size,
            memory_limit: options.memory_limit,
            on_start: on_start
                .map(|hook| code::name_of(hook as *const ()))
                .transpose()?,
            packs: options
                .carriers
                .iter()
                .map(|it| code::name_of(it.pack as *const ()))
                .collect::<Result<_, _>>()?,
        };
        let executable = sys::executable()
            .map_err(|error| Failure::refused("cannot find the running executable", &error))?;
        let refused = "the OS refused shared memory for the pool; raise the limit on descriptors, file size or memory";
        let (memory, bells) = shared_memory(link_offset(workers))
            .map_err(|error| Failure::refused(refused, &error))?;
        let (options, quota) = (Arc::new(options), recycle_after.unwrap_or(usize::MAX));
        Ok(Self {
            workers,
            task_timeout,
            options,
            quota,
            briefing,
            executable,
            memory,
            bells,
            bells_given: AtomicU32::new(0),
        })
    }

    pub fn next_bell(&self) -> Bell {
        self.bells
            .clone()
            .bell(self.bells_given.fetch_add(1, Relaxed))
    }

    /// Starts a worker in `seat`. It does not wait for it to be ready.
    pub fn launch(&self, seat: &Seat) -> Result<Box<Worker>, Failure> {
        let identity = entry::identity()?;
        if code::identity().ok().as_deref() != Some(identity) {
            let message = "the executable has been replaced or deleted since the program started; restart the program";
            return Err(Failure::text(ErrorKind::NotStarted, message));
        }
        let mark = Briefing {
            seat: seat.number(),
            ..self.briefing.clone()
        }
        .to_text(identity);
        let refused = "the OS refused to start a worker; use fewer, or raise the limit on processes, descriptors or memory";
        self.spawn(seat.number(), mark)
            .map_err(|error| Failure::refused(refused, &error))
    }

    fn spawn(&self, seat: usize, mark: String) -> io::Result<Box<Worker>> {
        let link = Link::new(
            Mapping::of_file(self.memory.as_fd(), link_offset(seat), SHAPE.len())?,
            SHAPE,
        );
        // SAFETY: an inherited pool or squad neither uses nor drops its workers.
        unsafe { sys::keep_from_children(link.mapping()) };
        link.header().reset();
        // With the program's own arguments, a worker takes the same way to `init`.
        let mut command = Command::new(&self.executable);
        command
            .arg0(mark)
            .args(sys::arguments().into_iter().skip(1))
            .stdin(self.memory.try_clone()?);
        let process = Process::adopt(command.spawn()?.id() as i32, false);
        Ok(Worker::new(process, link, self.quota, self.task_timeout))
    }
}

fn shared_memory(len: usize) -> io::Result<(File, Bells)> {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the call writes one `rlimit`.
    sys::check(unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) })?;
    // The OS's own refusal would be a fatal signal.
    if limit.rlim_cur < len as u64 {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    let file = multi_wire::file::nameless(multi_wire::file::Purpose::Memory)?;
    file.set_len(len as u64)?;
    let bells = Bells::new(Mapping::of_file(file.as_fd(), 0, Bells::LEN)?);
    Ok((file, bells))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_build_that_wrote_a_briefing_accepts_it() {
        let briefing = Briefing {
            parent: 7,
            seat: 3,
            task_timeout: Some(Duration::MAX),
            max_result_size: 1 << 30,
            memory_limit: None,
            on_start: Some(usize::MAX),
            packs: vec![1, 2],
        };
        let text = briefing.to_text("build.1");
        let text = text.strip_prefix(MARK).unwrap();
        assert_eq!(Briefing::parse(text, "build.1"), Some(briefing));
        assert_eq!(
            [
                Briefing::parse(text, "build.2"),
                Briefing::parse(text, "build")
            ],
            [None, None]
        );
        assert!((0..text.len()).all(|len| Briefing::parse(&text[..len], "build.1").is_none()));
    }
}
