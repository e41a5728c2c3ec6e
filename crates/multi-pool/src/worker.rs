//! How a marked copy of the program becomes a worker.

use crate::briefing::Briefing;
use crate::mark::{self, Arrival, Entry};
use crate::sandbox::Policy;
use crate::task::{self, AnyState};
use crate::{code, nesting, strays};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_fork::{Confine, answer_in_fork, check_can_fork, in_short_lived_fork};
use multi_link::relay::Carrier;
use multi_link::{LastWords, Link, Options, SUPERVISOR, SetMemory};
use multi_log::Filter;
use multi_os::clock::Anchor;
use multi_os::descendants::{Birth, Mark};
use multi_os::{FrozenBytes, Mapping, Socket};
use multi_worker::{Assignment, NewPipes, ParentWatcher, Port, RunningJob};
use nix::unistd::{dup2_stderr, dup2_stdout};
use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Runs tasks until the process ends. First it calls `finish_loading`, which may take its time.
pub(crate) fn become_worker(arrival: &Arrival, finish_loading: fn()) -> ! {
    let Err(why) = serve(arrival, finish_loading);
    mark::refuse(&why)
}

fn serve(arrival: &Arrival, finish_loading: fn()) -> Result<Infallible, String> {
    let socket = &arrival.socket;
    let unreachable = |error: io::Error| format!("cannot reach its pool: {error}");
    let mut buffer = [0; 256];
    let (bytes, mut fds) = socket.receive(&mut buffer).map_err(unreachable)?;
    let mut bytes = bytes.to_vec();
    // All of it was sent before this process started.
    while let Ok((more @ [_, ..], _)) = socket.receive(&mut buffer) {
        bytes.extend_from_slice(more);
    }
    let mut briefing: Briefing =
        postcard::from_bytes(&bytes).map_err(|error| unreachable(io::Error::other(error)))?;
    nesting::begin_with(briefing.allowance);
    strays::close(&briefing.strays);
    let is_confined = briefing.sandbox.is_some();
    if is_confined {
        strays::close_all();
        // Nobody reads the other end, so descriptors that were sent there would stay on their way.
        socket.shut_down().map_err(unreachable)?;
    }
    let streams = fds.split_off(fds.len().min(3));
    let (memory, link, socket) = open(fds).map_err(unreachable)?;
    let (number, hard_limit, made_at) = briefing.mark;
    let mark = Mark {
        number,
        hard_limit,
        made_at: Birth(made_at),
    };
    if arrival.is_preloaded {
        take_streams(streams).map_err(unreachable)?;
        // SAFETY: as where the mark is taken, in this same constructor.
        unsafe { mark.leave_to_limit() };
    }
    for name in &briefing.variables_to_remove {
        // SAFETY: Rust's readers take a lock. The C library only moves pointers, and frees nothing.
        unsafe { std::env::remove_var(name) };
    }
    link.header().has_answered.store(1, Relaxed);
    finish_loading();

    let slot = briefing.slot;
    let mut port = Port::new(
        memory,
        link,
        slot,
        SUPERVISOR,
        Some((Arc::clone(&socket), slot)),
    );
    if is_confined {
        port.is_confined = true;
        port.in_fork = (briefing.options.fork_each_call).then_some(in_short_lived_fork as _);
    } else if briefing.has_pipes.contains(&true) && briefing.options.capture_output.is_none() {
        port.new_pipes = Some(NewPipes::new(briefing.options.fork_each_call));
    }

    for &name in &briefing.carriers {
        // SAFETY: the parent is the same build, and has named a function of this type.
        let make: fn() -> Carrier = unsafe { code::function(name) };
        briefing.options.carriers.push(make());
    }
    let mut options = briefing.options.clone();
    if options.fork_each_call {
        // These are for the forks.
        (options.memory_limit, options.cpu_limit) = (None, None);
    }
    let set_up = |port: &mut Port| {
        if arrival.entry == Entry::Constructor {
            multi_crash::name_overflows(port.record());
        }
        set_up(&briefing, &options, (socket, mark), port)
    };
    let confine = briefing.sandbox.clone();
    let confine = confine.map(|policy| Arc::new(move || policy.enter_fork()) as Confine);
    let run = |state: &mut AnyState, job: &mut RunningJob<'_>| {
        nesting::lift();
        multi_log::follow(Filter(job.head.log_filter));
        // SAFETY: the parent is the same build, and no worker can write to the jobs.
        let mut run = |job: &mut RunningJob<'_>| unsafe { task::run(state, job) };
        match options.fork_each_call {
            // SAFETY: without a state, it uses only the job.
            true => unsafe {
                answer_in_fork(
                    &briefing.options,
                    briefing.make.is_some(),
                    confine.clone(),
                    job,
                    run,
                )
            },
            false => run(job),
        }
    };
    multi_worker::serve(
        port,
        (&options, Anchor::get(), mark, Assignment::All),
        set_up,
        run,
    );
    multi_worker::exit_in_good_order()
}

fn exactly<const N: usize>(fds: Vec<OwnedFd>) -> io::Result<[OwnedFd; N]> {
    let missing = "its descriptors did not arrive; raise the limit on open files";
    fds.try_into().map_err(|_| io::Error::other(missing))
}

fn take_streams(fds: Vec<OwnedFd>) -> io::Result<()> {
    let [output, errors] = exactly(fds)?;
    dup2_stdout(output)?;
    Ok(dup2_stderr(errors)?)
}

fn open(fds: Vec<OwnedFd>) -> io::Result<(Arc<SetMemory>, Link, Arc<Socket>)> {
    let [memory, link, socket] = exactly(fds)?;
    let memory = SetMemory::new(Mapping::of_file(memory.as_fd(), 0, SetMemory::LEN)?);
    let link = Link::new(Mapping::of_file(link.as_fd(), 0, Link::LEN)?.into(), 0);
    Ok((Arc::new(memory), link, Arc::new(Socket::new(socket)?)))
}

fn set_up(
    briefing: &Briefing,
    options: &Options,
    (socket, mark): (Arc<Socket>, Mark),
    port: &mut Port,
) -> Result<AnyState, Failure> {
    multi_os::restore_program_name(&briefing.program);
    multi_worker::keep_later_exit_handlers();
    if briefing.has_pipes[0] {
        multi_worker::write_whole_lines();
    }
    multi_worker::signals::set_sigpipe(briefing.dies_of_sigpipe);
    let watcher = ParentWatcher::new(briefing.parent, Some(socket), mark, port);
    if briefing.sandbox.is_none() {
        watcher.watch_on_new_thread()?;
        multi_worker::watch_for_deadlock(options, port)?;
    } else {
        watcher.leave_to_os();
    }
    multi_worker::apply_limits(options, port)?;
    if let Some(name) = briefing.on_start {
        // SAFETY: the parent is the same build, and has named a function of this type.
        let hook: fn() -> anyhow::Result<()> = unsafe { code::function(name) };
        multi_worker::at_start("`on_start`", hook)?;
    }
    if let Some(policy) = &briefing.sandbox {
        confine(policy, &briefing.options, port)?;
        multi_worker::watch_for_deadlock(options, port)?;
    }
    multi_log::follow(Filter(briefing.log_filter));
    let state = match briefing.make {
        Some((names, has_descriptors)) => {
            let (argument, _room) = port.fetch(0, has_descriptors)?;
            // SAFETY: the parent is the same build, and has the names from `task::maker`.
            unsafe { task::make(names, argument) }?
        }
        None => Box::new(()),
    };
    if briefing.sandbox.is_none() {
        ParentWatcher::hang_up_with_parent();
    }
    // Its destructor could wait for the very thread that is in the way.
    let state = std::mem::ManuallyDrop::new(state);
    if options.fork_each_call {
        check_can_fork()?;
    }
    Ok(std::mem::ManuallyDrop::into_inner(state))
}

/// No thread of the library's may have been started, since it would have to be confined too.
fn confine(policy: &Policy, options: &Options, port: &mut Port) -> Result<(), Failure> {
    let words = LastWords::now();
    // With `fork_each_call` this process is a parent too.
    options.confinement.iter().for_each(|it| it.believe(&words));
    if options.memory_limit.is_some() {
        multi_crash::load_names_for_std();
        FrozenBytes::forbid();
    }
    (policy.enter()).map_err(|error| Failure::new(ErrorKind::NotStarted, error))?;
    port.tell_confined(&words);
    Ok(())
}
