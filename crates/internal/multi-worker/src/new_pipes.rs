//! Changing to new output pipes after a task that has started a process.
//!
//! That process may run on, and its output must work even after the program has been killed. So the
//! parent hands the old pipes to a relay at once, if anything still writes to them.

use crate::port::Port;
use multi_link::{NEW_PIPES, Tag};
use multi_os::descendants::Children;
use nix::sys::stat::fstat;
use nix::unistd::{dup2_stderr, dup2_stdout};
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

/// No program is started in fewer [`cycles`](multi_os::clock::cycles).
const QUICK: u64 = 100_000;

/// For a pool's worker whose output goes through its parent.
pub struct NewPipes {
    /// Whether its tasks run in forks, which tell in its header whether they have had children.
    forks_tell: bool,
    children: Children,
    asked_at: u64,
}

impl NewPipes {
    pub fn new(forks_tell: bool) -> Self {
        Self {
            forks_tell,
            children: Children::default(),
            asked_at: 0,
        }
    }

    #[inline]
    fn has_new_children(&mut self, port: &Port, now: u64) -> bool {
        let is_first = self.asked_at == 0;
        if std::mem::replace(&mut self.asked_at, now).abs_diff(now) < QUICK {
            return false;
        }
        match self.forks_tell && !is_first {
            true => port.header.fork_had_children.swap(0, Relaxed) != 0,
            false => self.children.update(),
        }
    }

    /// Call it after the worker's start and after each task, once their output has been flushed, with
    /// the present count of cycles. It says whether it has asked the parent.
    #[inline]
    pub(crate) fn change_if_needed(&mut self, port: &mut Port, now: u64) -> bool {
        let is_needed = self.has_new_children(port, now);
        if is_needed {
            change(port);
        }
        is_needed
    }
}

/// If the new ones do not arrive, the worker prints on through the relay.
#[cold]
fn change(port: &mut Port) {
    let Ok((message, _room)) = port.ask(Tag::FetchPipes, NEW_PIPES, true) else {
        return;
    };
    let (stdout, stderr) = (io::stdout(), io::stderr());
    let (old_inodes, pipes) = (message.body.as_chunks().0, &message.extras().attachments);
    for (&old, pipe) in old_inodes.iter().zip(pipes) {
        // A task may have pointed a stream elsewhere, or both at one pipe.
        let is_old =
            |stream: &dyn AsFd| fstat(stream).is_ok_and(|it| it.st_ino == u64::from_ne_bytes(old));
        is_old(&stdout).then(|| dup2_stdout(pipe));
        is_old(&stderr).then(|| dup2_stderr(pipe));
    }
}
