//! A worker's loop: start up, and then claim, run and answer jobs.

mod queue;

use crate::directory::{Directory, Place};
use crate::growth::Growth;
use crate::job::{Answer, KEPT_BUFFER, NoValue, Run, RunningJob};
use crate::memory::Room;
use crate::new_pipes::NewPipes;
use crate::port::{Need, Port};
use crate::quiet::QuietClock;
use crate::{limits, memory, parent_watcher, reports, signals, stdio};
use multi_core::backend::{Failure, Remote, attempt, cause_from_text, is_shared, remote_context};
use multi_core::{Cause, Context, ErrorKind};
use multi_link::{ABANDONED, JobHead, Marker, Message, Options, START, Tag, relay};
use multi_os::clock::{self, Anchor, Moment};
use multi_os::descendants::Mark;
use multi_runtime::{contain, generation};
use std::panic::RefUnwindSafe;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

static INDEX: OnceLock<usize> = OnceLock::new();

/// In a pool's worker, its place among the pool's `workers`, counted from 0. Its replacement gets
/// the same, so it can choose a GPU or a port.
#[must_use]
pub fn worker_index() -> Option<usize> {
    INDEX.get().copied()
}

/// Which jobs are a worker's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assignment {
    /// The one with this number, for which it was forked.
    One(u64, JobHead),
    /// Those in the queue whose items were read before its fork, which come before this index.
    Before(usize),
    /// Any in the queue, until it is dismissed.
    All,
}

/// Calls `set_up`, and then `run` for each job. Once this returns, the process must end.
pub fn serve<S>(
    mut port: Port,
    (options, anchor, mark, assignment): (&Options, Anchor, Mark, Assignment),
    set_up: impl FnOnce(&mut Port) -> Result<S, Failure>,
    mut run: impl FnMut(&mut S, &mut RunningJob<'_>) -> Answer,
) {
    // Nothing may unwind from here into frames that belong to the parent.
    let served = attempt(|| {
        let header = port.header;
        let mut server = Server {
            new_pipes: port.new_pipes.take(),
            port,
            options,
            anchor,
            cause: Box::leak(Box::new(|live| header.cause(live))),
            spare: None,
            argument: Message::default(),
            out: Vec::new(),
            room: Room::default(),
            marker: Marker::new(
                mark,
                &header.mark_counter,
                options.kill_descendants || options.is_confined(),
            ),
            quiet_clock: QuietClock::new(),
            growth: None,
            directory: None,
            generation: generation(),
        };
        if assignment == Assignment::All {
            let _ = INDEX.set(server.port.slot);
        }
        // Before any code of the user's runs.
        if assignment == Assignment::All || multi_log::is_forwarding() {
            server.port.connect_log(options.is_confined());
        }
        signals::wake_through(header);
        limits::reset_signal(options);
        reports::prepare(server.port.record(), options);
        if !matches!(assignment, Assignment::One(..))
            && let Err(error) = server.port.memory.protect_jobs()
        {
            let advice = "cannot make the queue read-only; raise the limit on mappings";
            server.refuse(&Failure::refused(advice, &error));
        }
        // A fork is in its caller's directory already.
        let at_start = (assignment == Assignment::All).then(Place::now);
        let set_up = attempt(|| set_up(&mut server.port)).and_then(|result| result);
        let mut state = set_up.unwrap_or_else(|failure| server.refuse(&failure));
        let mut run = |job: &mut RunningJob<'_>| run(&mut state, job);
        stdio::flush();
        server.change_pipes_if_needed(clock::cycles());
        server.directory = at_start.as_ref().map(Directory::new);
        let growth = Growth::new(options);
        server.growth = growth.unwrap_or_else(|failure| server.refuse(&failure));
        server.marker.move_on(0, clock::cycles());
        parent_watcher::set_at_work(false);
        match assignment {
            Assignment::One(number, head) => server.run_one(number, head, &mut run),
            Assignment::Before(snapshot) => server.run_queue(Some(snapshot), &mut run),
            Assignment::All => server.run_queue(None, &mut run),
        }
        contain(|| drop(state));
        // The parent may have gone, or be unable to find them once this process has.
        let is_alone = header.orders.dismissed.load(Relaxed) == ABANDONED;
        if options.kill_descendants && !options.is_confined() && (is_alone || !mark.fits_limit()) {
            stdio::sweep_on_leaving(&header.mark_counter, mark);
        }
        std::mem::forget(server);
    });
    if served.is_err() {
        stdio::exit(101);
    }
}

struct Server<'a> {
    port: Port,
    options: &'a Options,
    anchor: Anchor,
    cause: &'static (dyn Fn(u32) -> Cause + Sync + RefUnwindSafe),
    /// The context of the last job, if nothing has happened to it.
    spare: Option<Context>,
    argument: Message,
    out: Vec<u8>,
    room: Room,
    marker: Marker,
    quiet_clock: QuietClock,
    new_pipes: Option<NewPipes>,
    growth: Option<Growth>,
    directory: Option<Directory>,
    generation: u32,
}

impl Server<'_> {
    fn refuse(&mut self, failure: &Failure) -> ! {
        self.write_failure(failure);
        stdio::flush();
        self.port.send(Tag::Refused, 0, 0, &self.out);
        self.port.notify(Need::Parent);
        stdio::exit(1)
    }

    #[inline]
    fn change_pipes_if_needed(&mut self, now: u64) -> bool {
        (self.new_pipes.as_mut()).is_some_and(|it| it.change_if_needed(&mut self.port, now))
    }

    /// Says that it is ready. The parent must first drop what has been printed so far.
    fn announce(&mut self) {
        let waits = self.options.has_set_up && self.options.capture_output.is_some();
        self.port
            .send(Tag::Ready, if waits { START } else { 0 }, 0, &[]);
        if waits {
            self.port.wait_until_acknowledged(START);
        }
    }

    fn run_one(&mut self, number: u64, head: JobHead, run: Run<'_>) {
        let began = clock::now();
        self.port.header.begin(began);
        self.announce();
        if self.options.task_timeout.is_some() {
            self.port.notify(Need::Parent);
        }
        self.run_job(number, &head, began, run);
        self.port.notify(Need::Parent);
    }

    /// Runs a job, and replies with the tag that it gives.
    #[inline]
    fn run_job(&mut self, number: u64, head: &JobHead, began: Moment, run: Run<'_>) -> Tag {
        parent_watcher::set_at_work(true);
        self.port.header.set_wake_word(self.port.wake_word);
        let (word, live) = self.port.header.cancel_word(number);
        // A task that has only missed its own deadline runs, since no caller has told it to stop.
        let is_late =
            || self.own_deadline(began) < head.deadline && (self.cause)(live).is_deadline();
        let is_cancelled = word.load(Acquire) != live && !is_late();
        let (tag, descriptors) = match is_cancelled || head.deadline <= began {
            true => (Tag::Skipped, 0),
            false => self.call(number, head, began, run),
        };
        self.quiet_clock.lap();
        // Before the reply, after which this process may be killed at any time.
        stdio::flush();
        let (was_quiet, now) = (self.quiet_clock.stop(), clock::cycles());
        self.port.was_quiet = !self.change_pipes_if_needed(now) && was_quiet;
        self.growth.iter_mut().for_each(Growth::check);
        self.marker.move_on(number, now);
        parent_watcher::set_at_work(false);
        self.port.send(tag, number, descriptors, &self.out);
        let is_large = self.out.capacity() > KEPT_BUFFER;
        if is_large {
            memory::release(std::mem::take(&mut self.out));
        }
        self.out.clear();
        self.room = Room::default();
        if let Some(growth) = &mut self.growth {
            growth.renew(self.options, is_large);
        }
        tag
    }

    #[inline]
    fn call(&mut self, number: u64, head: &JobHead, began: Moment, run: Run<'_>) -> (Tag, usize) {
        let (options, (word, live)) = (self.options, self.port.header.cancel_word(number));
        let own_deadline = self.own_deadline(began);
        let remote = Remote {
            word,
            live,
            cause: self.cause,
        };
        let deadline = self.anchor.instant(own_deadline.min(head.deadline));
        let context = remote_context(remote, deadline, self.spare.take());
        if own_deadline <= began {
            context.cancel_with(cause_from_text("", true));
        }
        let mut fetched = Ok(());
        if head.fetch {
            let result = self.port.fetch(number, head.has_descriptors);
            fetched = result.map(|argument| (self.argument, self.room) = argument);
        }
        if let Some(directory) = &mut self.directory {
            fetched = fetched.and_then(|()| directory.enter(number, head.origin, &mut self.port));
        }
        self.growth.iter_mut().for_each(Growth::begin);
        multi_crash::forget_survived();
        multi_crash::forget_panic();
        // One look at the pipes serves many items of a map, and a fork is too slow to mind it.
        if head.index == 0 && self.directory.is_some() {
            self.quiet_clock.start();
        }
        let job = &mut RunningJob {
            number,
            head,
            own_deadline,
            argument: &mut self.argument,
            room: &mut self.room,
            quiet_clock: &mut self.quiet_clock,
            context: &context,
            port: &mut self.port,
            options,
            out: &mut self.out,
        };
        let answer = attempt(|| {
            fetched?;
            limits::renew(options)?;
            run(job)
        });
        if generation() != self.generation {
            // The task forked, and this is its child.
            stdio::exit(0);
        }
        if head.fetch {
            self.argument = Message::default();
        }
        let is_late = || {
            own_deadline < head.deadline
                && context
                    .cause()
                    .map_or_else(|| own_deadline <= clock::now(), |it| it.is_deadline())
        };
        let answer = match answer.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(answer) => Ok(answer),
            Err(NoValue::Failure(tag, failure)) => Err((tag, failure)),
            Err(NoValue::Returned(error)) => attempt(|| {
                let tag = if is_late() {
                    Tag::LateError
                } else {
                    Tag::Error
                };
                let limit = options.longest_error();
                relay::write_error(&mut self.out, &error, &options.carriers, limit);
                let end = clock::after(own_deadline.min(head.deadline), options.grace);
                memory::exempt(|| {
                    let trace = multi_crash::error_trace(error.backtrace(), end);
                    relay::append_backtrace(&mut self.out, &trace, limit);
                });
                contain(|| drop(error));
                (tag, 0)
            })
            .map_err(|panic| (Tag::Failure, panic)),
        };
        if is_shared(&context) {
            // The next job takes over its word.
            context.cancel();
        }
        match context.is_cancelled() {
            true => contain(|| drop(context)),
            false => self.spare = Some(context),
        }
        answer.unwrap_or_else(|(tag, failure)| {
            self.write_failure(&failure);
            (tag, 0)
        })
    }

    #[inline]
    fn own_deadline(&self, began: Moment) -> Moment {
        let timeout = self.options.task_timeout;
        timeout.map_or(clock::NEVER, |it| clock::after(began, it))
    }

    fn write_failure(&mut self, failure: &Failure) {
        let limit = self.options.longest_error();
        relay::write_failure(&mut self.out, failure, &self.options.carriers, limit);
        if failure.kind() == ErrorKind::Panicked {
            let message = failure
                .as_text()
                .and_then(|it| it.strip_prefix("panicked: "));
            if let Some(location) = multi_crash::take_location(message) {
                relay::append_location(&mut self.out, &location, limit);
            }
            relay::append_backtrace(&mut self.out, &multi_crash::take_panic_trace(), limit);
        }
    }
}
