//! How a marked copy of the executable becomes a worker.

use super::briefing::{Briefing, Identity};
use super::code;
use super::task::{self, AnyState};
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

pub(super) const OTHER_BUILD: &str =
    "its executable is not the build that started it; restart the program";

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
    let (board, link, socket) = open(fds).map_err(unreachable)?;
    let slot = *INDEX.get_or_init(|| briefing.slot);
    let port = Port::new(
        Arc::clone(&board),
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
        recycle_after: briefing.recycle_after,
        recycle_above: briefing.recycle_above,
        ..Terms::default()
    };
    let mut options = briefing.options.clone();
    if briefing.fork_each_call {
        (options.memory_limit, options.cpu_limit) = (None, None);
    }
    let terms = Terms {
        options: Arc::new(options),
        ..of_tasks.clone()
    };
    let set_up = |port: &mut Port| {
        child::signals::follow_parent(board, Arc::clone(&socket), briefing.dies_of_sigpipe);
        set_up(&briefing, &terms.options, socket, port)
    };
    let run = |state: &mut AnyState, call: &mut Call<'_>| {
        // SAFETY: the parent is the same build, and no worker can write to the jobs.
        let mut run = |call: &mut Call<'_>| unsafe { task::run(state, call) };
        match briefing.fork_each_call {
            true => once::answer_in_fork(&of_tasks, call, run),
            false => run(call),
        }
    };
    child::serve(port, (&terms, Anchor::get(), Jobs::All), set_up, run)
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
    options: &Options,
    socket: Arc<Socket>,
    port: &mut Port,
) -> Result<AnyState, Failure> {
    sys::restore_program_name(&briefing.program);
    child::keep_later_exit_handlers();
    let lifeline = Lifeline {
        parent: briefing.parent,
        leads: options.kill_descendants,
    };
    lifeline.hold(Some(socket))?;
    child::apply_limits(options, port)?;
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
    lifeline.renew();
    // Its destructor could wait for the very thread that is in the way.
    let state = std::mem::ManuallyDrop::new(state);
    if briefing.fork_each_call {
        once::check()?;
    }
    Ok(std::mem::ManuallyDrop::into_inner(state))
}
