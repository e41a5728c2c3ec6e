//! A fork first flushes standard output, which blocks for as long as that is a full pipe.

use crate::support::{BRIEF, hang, has_ended};
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, cases, eventually};
use nix::fcntl::{FcntlArg::F_SETFL, OFlag, fcntl};
use nix::unistd::dup2_stdout;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::process;
use std::time::Duration;

fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl(&writer, F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    while writer.write(b".").is_ok() {}
    fcntl(&writer, F_SETFL(OFlag::empty())).unwrap();
    (reader, writer)
}

fn an_earlier_task_is_killed_on_time_while_the_flush_blocks() {
    let ((reader, writer), stuck_pid) = (full_pipe(), Counter::new());
    let stuck_task = |_: &Context| -> anyhow::Result<()> {
        stuck_pid.set(process::id() as usize);
        hang()
    };
    // It is a process, because a program with a second thread cannot fork.
    let read_after_the_kill = |_: &Context| {
        stuck_pid.wait_for(1);
        let is_killed = || has_ended(stuck_pid.get() as u32);
        let killed = multi_proc::catch(|| eventually("the task is killed", is_killed));
        (&reader).read_exact(&mut [0; 8192])?;
        Ok(killed.is_ok())
    };

    let was_killed = Processes::new().scope(|readers| {
        readers.spawn(read_after_the_kill);
        let backend = Processes::new().limit(2).grace(BRIEF);
        let timed = backend.task_timeout(Duration::from_millis(500));
        let _timed_out = timed.scope(|g| {
            g.spawn(stuck_task);
            stuck_pid.wait_for(1);
            dup2_stdout(&writer).unwrap();
            print!("this stays in the buffer, since it is not a whole line");
            g.spawn(|_| Ok(()));
        });
    });
    assert_eq!(was_killed.unwrap(), [true]);
}

pub fn cases() -> Vec<Case> {
    cases![an_earlier_task_is_killed_on_time_while_the_flush_blocks]
}
