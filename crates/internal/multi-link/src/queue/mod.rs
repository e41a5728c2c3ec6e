//! The queue from which the workers of a set take their jobs, oldest first.
//!
//! Jobs are numbered, and each has a *claim word*. A worker copies a job out, and then claims it by
//! writing its own slot into that word; the parent takes a job back the same way. Only one of them
//! can succeed. So no job runs twice, none waits behind a slow one while a worker is free, and a
//! death is charged to the one job that the worker had claimed and not answered.
//!
//! The parent reuses a job's place only once it has seen the word change, so a copy that was torn
//! is followed by a claim that fails.

use super::{Header, SetMemory};
use crossbeam_utils::CachePadded;
use multi_os::clock::{self, Moment};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

/// The number of the first job. It is far from zero, which stray writes are full of.
pub const FIRST_JOB: u64 = 1 << 30;

const JOBS: usize = 4096;
const WORDS: usize = 1 << 16;
const HEAD_WORDS: usize = 6;

pub(super) type Claims = [AtomicU64; JOBS];

/// Only the parent writes here.
#[repr(C)]
pub(super) struct QueuedJobs {
    /// The jobs before this one are all taken.
    front: CachePadded<AtomicU64>,
    /// The number that the next job will get, and whether the parent holds more than it has queued.
    back: CachePadded<[AtomicU64; 2]>,
    /// Where in `words` each job starts.
    starts: [AtomicU64; JOBS],
    words: [AtomicU64; WORDS],
}

impl QueuedJobs {
    /// Copies the head of `job`. It also gives what copies its argument into a buffer.
    #[inline]
    fn read(&self, job: u64) -> (JobHead, impl FnOnce(&mut Vec<u8>)) {
        let start = self.starts[job as usize % JOBS].load(Relaxed) as usize;
        let word = move |at: usize| self.words[start.wrapping_add(at) % WORDS].load(Relaxed);
        let (head, len) = JobHead::from_words(std::array::from_fn(word));
        let copy = move |body: &mut Vec<u8>| {
            body.clear();
            body.reserve(len.next_multiple_of(8));
            for at in 0..len.div_ceil(8) {
                body.extend_from_slice(&word(HEAD_WORDS + at).to_le_bytes());
            }
            body.truncate(len);
        };
        (head, copy)
    }
}

/// What a worker is told of a job, beside its argument.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JobHead {
    /// Its place in its map's input.
    pub index: usize,
    /// For a pool: the names of the task, and of the code that knows its types.
    pub function: [usize; 2],
    pub deadline: Moment,
    pub origin: Origin,
    /// The number of the word to wake for it.
    pub wake_word: u16,
    /// Whether the argument is not in the queue, and must be asked for.
    pub fetch: bool,
    pub has_descriptors: bool,
    /// Whether it may send replies as it runs.
    pub streams: bool,
    /// For a pool: which records and events the program takes.
    pub log_filter: u16,
}

/// The numbers of the call or map that a pool's job belongs to, and of its caller's directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub client: u32,
    pub directory: u32,
}

impl JobHead {
    /// The longest argument that goes through the queue.
    pub const INLINE: usize = 16 << 10;

    #[inline]
    fn to_words(self, len: usize) -> [u64; HEAD_WORDS] {
        let flags = u64::from(self.fetch)
            | u64::from(self.has_descriptors) << 1
            | u64::from(self.streams) << 2;
        let packed = (len as u64) << 48
            | u64::from(self.log_filter) << 32
            | u64::from(self.wake_word) << 16
            | flags;
        let [typed, task] = self.function.map(|name| name as u64);
        let origin = u64::from(self.origin.directory) << 32 | u64::from(self.origin.client);
        [
            packed,
            self.index as u64,
            typed,
            task,
            self.deadline,
            origin,
        ]
    }

    #[inline]
    fn from_words(
        [packed, index, typed, task, deadline, origin]: [u64; HEAD_WORDS],
    ) -> (Self, usize) {
        let head = Self {
            index: index as usize,
            function: [typed as usize, task as usize],
            deadline,
            origin: Origin {
                client: origin as u32,
                directory: (origin >> 32) as u32,
            },
            wake_word: (packed >> 16) as u16,
            fetch: packed & 1 != 0,
            has_descriptors: packed & 2 != 0,
            streams: packed & 4 != 0,
            log_filter: (packed >> 32) as u16,
        };
        (head, ((packed >> 48) as usize).min(Self::INLINE))
    }
}

/// Who has a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Nobody,
    Parent,
    Worker(usize),
    /// The word has been overwritten.
    Unknown,
}

const HOLDER_BITS: u32 = 20;
/// A claim word is multiplied by the first, so that a change to any of its bytes is seen.
const SPREAD: (u64, u64) = (0x9e37_79b9_7f4a_7c15, 0xf1de_83e1_9937_733d);
const _: () = assert!(SPREAD.0.wrapping_mul(SPREAD.1) == 1);

#[inline]
fn claim_word(job: u64, holder: Holder) -> u64 {
    let code = match holder {
        Holder::Nobody => 0,
        Holder::Parent | Holder::Unknown => 1,
        Holder::Worker(slot) => slot as u64 + 2,
    };
    (job << HOLDER_BITS | code).wrapping_mul(SPREAD.0)
}

#[inline]
fn take(memory: &SetMemory, job: u64, holder: Holder) -> bool {
    let (open, taken) = (claim_word(job, Holder::Nobody), claim_word(job, holder));
    let word = &memory.claims()[job as usize % JOBS];
    word.compare_exchange(open, taken, AcqRel, Acquire).is_ok()
}

#[inline]
fn holder(memory: &SetMemory, job: u64) -> Holder {
    let word = memory.claims()[job as usize % JOBS].load(Acquire);
    match word.wrapping_mul(SPREAD.1) ^ job << HOLDER_BITS {
        0 => Holder::Nobody,
        1 => Holder::Parent,
        code if code < 1 << HOLDER_BITS => Holder::Worker(code as usize - 2),
        _ => Holder::Unknown,
    }
}

/// The parent's end. Until a job is pushed it touches no memory, so the set may have no queue.
pub struct QueueWriter {
    memory: Arc<SetMemory>,
    front: u64,
    back: u64,
    /// How many words have ever been written.
    end: u64,
    /// The front, the back and the backlog, as the workers last heard.
    published: (u64, u64, bool),
}

impl QueueWriter {
    pub fn new(memory: Arc<SetMemory>) -> Self {
        Self {
            memory,
            front: FIRST_JOB,
            back: FIRST_JOB,
            end: 0,
            published: (FIRST_JOB, FIRST_JOB, false),
        }
    }

    pub fn front(&self) -> u64 {
        self.front
    }

    /// Adds a job unless there is no room. Workers see it after [`publish`](Self::publish).
    #[inline]
    pub fn push(&mut self, head: JobHead, argument: &[u8]) -> bool {
        let jobs = self.memory.jobs();
        let len = (HEAD_WORDS + argument.len().div_ceil(8)) as u64;
        let oldest = || jobs.starts[self.front as usize % JOBS].load(Relaxed);
        let held = self.back - self.front;
        if held == JOBS as u64 || (held > 0 && self.end.wrapping_sub(oldest()) > WORDS as u64 - len)
        {
            return false;
        }
        let pad = |chunk: &[u8]| {
            chunk
                .iter()
                .rfold(0, |word, &byte| word << 8 | u64::from(byte))
        };
        let (mut at, (whole, rest)) = (self.end as usize, argument.as_chunks());
        let mut put = |word| {
            jobs.words[at % WORDS].store(word, Relaxed);
            at = at.wrapping_add(1);
        };
        head.to_words(argument.len()).into_iter().for_each(&mut put);
        whole.iter().for_each(|&it| put(u64::from_le_bytes(it)));
        if !rest.is_empty() {
            put(pad(rest));
        }
        let place = self.back as usize % JOBS;
        jobs.starts[place].store(self.end, Relaxed);
        self.memory.claims()[place].store(claim_word(self.back, Holder::Nobody), Release);
        (self.back, self.end) = (self.back + 1, self.end + len);
        true
    }

    /// `backlog` says that the parent holds more jobs, so a worker that runs dry should call it.
    pub fn publish(&mut self, backlog: bool) {
        let now = (self.front, self.back, backlog);
        if std::mem::replace(&mut self.published, now) != now {
            let jobs = self.memory.jobs();
            jobs.front.store(self.front, Relaxed);
            jobs.back[1].store(backlog.into(), Relaxed);
            jobs.back[0].store(self.back, Release);
        }
    }

    #[inline]
    pub fn holder(&self, job: u64) -> Holder {
        holder(&self.memory, job)
    }

    /// Takes `job` back, unless a worker has it.
    pub fn revoke(&self, job: u64) -> bool {
        take(&self.memory, job, Holder::Parent)
    }

    /// The head and the argument of a job that has not been popped.
    pub fn read(&self, job: u64) -> (JobHead, Vec<u8>) {
        let ((head, copy_argument), mut argument) = (self.memory.jobs().read(job), Vec::new());
        copy_argument(&mut argument);
        (head, argument)
    }

    /// Frees the place of the oldest job, which somebody must hold.
    #[inline]
    pub fn pop(&mut self) {
        self.front += 1;
    }
}

/// What a worker finds in the queue.
#[derive(Debug, PartialEq, Eq)]
pub enum Claim {
    /// It has the job with this number, since that moment. That is zero if it has no deadline.
    Job(u64, JobHead, Moment),
    Empty,
    /// The oldest job is one that this worker cannot run.
    Unfit,
}

/// A worker's end.
pub struct QueueReader {
    memory: Arc<SetMemory>,
    slot: usize,
    next: u64,
    /// At most the parent's.
    back: u64,
    /// Whether tasks have a `task_timeout`.
    pub is_timed: bool,
}

impl QueueReader {
    pub fn new(memory: Arc<SetMemory>, slot: usize) -> Self {
        Self {
            memory,
            slot,
            next: FIRST_JOB,
            is_timed: true,
            back: FIRST_JOB,
        }
    }

    #[inline]
    pub fn may_have_job(&self) -> bool {
        self.memory.jobs().back[0].load(Relaxed) > self.next
    }

    pub fn has_backlog(&self) -> bool {
        self.memory.jobs().back[1].load(Relaxed) != 0
    }

    /// Claims the oldest job, tells `header` of it, and puts its argument in `body`.
    #[inline]
    pub fn claim(
        &mut self,
        header: &Header,
        body: &mut Vec<u8>,
        can_run: impl Fn(&JobHead) -> bool,
    ) -> Claim {
        let jobs = self.memory.jobs();
        loop {
            if self.next >= self.back {
                self.back = jobs.back[0].load(Relaxed);
                fence(Acquire);
                self.next = self.next.max(jobs.front.load(Relaxed));
                if self.next >= self.back {
                    return Claim::Empty;
                }
            }
            let job = self.next;
            if holder(&self.memory, job) == Holder::Nobody {
                let (head, copy_argument) = jobs.read(job);
                if !can_run(&head) {
                    // The copy may be torn, unless the job is still there.
                    fence(Acquire);
                    match holder(&self.memory, job) {
                        Holder::Nobody => return Claim::Unfit,
                        _ => continue,
                    }
                }
                copy_argument(body);
                // First, so that a parent which sees the claim can cancel the job.
                let is_timed = self.is_timed || head.deadline != clock::NEVER;
                let now = if is_timed { clock::now() } else { 0 };
                header.prepare(job, now);
                if take(&self.memory, job, Holder::Worker(self.slot)) {
                    header.confirm(job);
                    self.next += 1;
                    return Claim::Job(job, head, now);
                }
            }
            self.next += 1;
        }
    }
}

#[cfg(test)]
mod tests;
