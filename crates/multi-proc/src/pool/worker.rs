//! How a marked copy of the executable becomes a worker.

use super::briefing::{Briefing, Identity};
use super::task::{self, AnyState};
use super::{code, strays};
use crate::child::{self, Call, Jobs, Lifeline, Port, Terms};
use crate::clock::Anchor;
use crate::fork::once;
use crate::link::{Board, Link, SUPERVISOR};
use crate::options::Options;
use crate::sys::{self, Socket};
use multi_core::backend::Failure;
use multi_wire::Mapping;
use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

const OTHER_BUILD: &str = "its executable is not the build that started it; restart the program";

static INDEX: OnceLock<usize> = OnceLock::new();

/// In a pool's worker, its place among the pool's `workers`, counted from 0. Its replacement gets
/// the same, so it can choose a GPU or a port.
#[must_use]
pub fn worker_index() -> Option<usize> {
    INDEX.get().copied()
}

/// Runs tasks until the process ends. It returns only to say why it cannot.
pub(super) fn become_worker(socket: &Socket, identity: Identity) -> Result<Infallible, String> {
    let unreachable = |error: io::Error| format!("cannot reach its pool: {error}");
    let mut buffer = [0; 256];
    let (bytes, fds) = socket.receive(&mut buffer).map_err(unreachable)?;
    let mut bytes = bytes.to_vec();
    // All of it was sent before this process started.
    while let Ok((more @ [_, ..], _)) = socket.receive(&mut buffer) {
        bytes.extend_from_slice(more);
    }
    let briefing = Briefing::parse(&bytes, identity).ok_or(OTHER_BUILD)?;
    strays::close(&briefing.strays);
    let (board, link, socket) = open(fds).map_err(unreachable)?;
    let slot = *INDEX.get_or_init(|| briefing.slot);
    let port = Port::new(
        board,
        link,
        slot,
        SUPERVISOR,
        Some((Arc::clone(&socket), slot)),
    );

    let of_tasks = Terms {
        // A fork prints through its worker's pipe.
        options: Arc::new(Options {
            capture_output: None,
            ..briefing.options.clone()
        }),
        // SAFETY: the parent is the same build, and has named functions of this type.
        packs: briefing
            .packs
            .iter()
            .map(|&name| unsafe { code::function(name) })
            .collect(),
        task_timeout: briefing.task_timeout,
        has_set_up: true,
        ..Terms::default()
    };
    let mut options = briefing.options.clone();
    if briefing.fork_each_call {
        (options.memory_limit, options.cpu_limit) = (None, None);
    }
    let terms = Terms {
        options: Arc::new(options),
        follows_directory: true,
        recycle_after: briefing.recycle_after,
        recycle_above: briefing.recycle_above,
        ..of_tasks.clone()
    };
    let set_up = |port: &mut Port| set_up(&briefing, &terms, socket, port);
    let run = |state: &mut AnyState, call: &mut Call<'_>| {
        // SAFETY: the parent is the same build, and no worker can write to the jobs.
        let mut run = |call: &mut Call<'_>| unsafe { task::run(state, call) };
        match briefing.fork_each_call {
            // SAFETY: without a state, it uses only the job.
            true => unsafe { once::answer_in_fork(&of_tasks, briefing.make.is_some(), call, run) },
            false => run(call),
        }
    };
    child::serve(
        port,
        (&terms, Anchor::get(), briefing.mark, Jobs::All),
        set_up,
        run,
    );
    child::exit_in_good_order()
}

fn open(fds: Vec<OwnedFd>) -> io::Result<(Arc<Board>, Link, Arc<Socket>)> {
    let [board, link, socket] = <[OwnedFd; 3]>::try_from(fds).map_err(|_| {
        io::Error::other("its descriptors did not arrive; raise the limit on open files")
    })?;
    let board = Board::new(Mapping::of_file(board.as_fd(), 0, Board::LEN)?);
    let link = Link::new(Mapping::of_file(link.as_fd(), 0, Link::LEN)?);
    Ok((Arc::new(board), link, Arc::new(Socket::new(socket)?)))
}

fn set_up(
    briefing: &Briefing,
    terms: &Terms,
    socket: Arc<Socket>,
    port: &mut Port,
) -> Result<AnyState, Failure> {
    sys::restore_program_name(&briefing.program);
    child::keep_later_exit_handlers();
    child::signals::set_sigpipe(briefing.dies_of_sigpipe);
    Lifeline::new(briefing.parent, Some(socket), briefing.mark, port).watch_on_new_thread()?;
    child::apply_limits(terms, port)?;
    if let Some(name) = briefing.on_start {
        // SAFETY: the parent is the same build, and has named a function of this type.
        let hook: fn() -> anyhow::Result<()> = unsafe { code::function(name) };
        child::at_start("`on_start`", hook)?;
    }
    let state = match briefing.make {
        Some((names, has_descriptors)) => {
            let (argument, _room) = port.fetch(0, has_descriptors)?;
            // SAFETY: the parent is the same build, and has the names from `task::maker`.
            unsafe { task::make(names, argument) }?
        }
        None => Box::new(()),
    };
    Lifeline::hang_up_with_parent();
    // Its destructor could wait for the very thread that is in the way.
    let state = std::mem::ManuallyDrop::new(state);
    if briefing.fork_each_call {
        once::check()?;
    }
    Ok(std::mem::ManuallyDrop::into_inner(state))
}
