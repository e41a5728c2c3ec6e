//! With `fork_each_call` as without it, a pipe ends when its task has closed it or has died.

use crate::gate::{Gate, hold, kind};
use crate::support::die_of;
use multi_proc::prelude::*;
use multi_proc::{Descriptor, ErrorKind, PoolBuilder, worker_index};
use multi_testkit::Case;
use serde::{Deserialize, Serialize};
use std::io::{self, PipeReader};
use std::os::fd::OwnedFd;

fn pipe() -> (PipeReader, Descriptor) {
    let (reader, writer) = io::pipe().unwrap();
    (reader, OwnedFd::from(writer).into())
}

/// Blocks until no process has the pipe's writer, and no message in a socket does.
fn wait_for_end_of_file(reader: PipeReader) {
    assert_eq!(io::read_to_string(reader).unwrap(), "");
}

fn a_pipe_ends_while_the_task_that_closed_it_runs(builder: PoolBuilder) {
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let (reader, writer) = pipe();
    let argument = (writer, gate.path());
    let call = pool.submit(&Context::new(), argument, |ctx, (writer, gate)| {
        drop(writer);
        hold(ctx, gate)
    });
    wait_for_end_of_file(reader);
    gate.open();
    assert_eq!(call.wait().unwrap(), gate.reached());
}

/// A worker drops a value after it has sent the descriptors, and before it has finished the reply.
#[derive(Debug, Serialize, Deserialize)]
struct DiesInDrop(Descriptor);

impl Drop for DiesInDrop {
    fn drop(&mut self) {
        if worker_index().is_some() {
            die_of(libc::SIGKILL);
        }
    }
}

fn a_pipe_ends_if_its_task_dies_after_sending_it(builder: PoolBuilder) {
    let pool = builder.build().unwrap();
    let (reader, writer) = pipe();
    let result = pool.call(&Context::new(), writer, |_, writer| Ok(DiesInDrop(writer)));
    assert!(matches!(kind(result), ErrorKind::Crashed { .. }));
    wait_for_end_of_file(reader);
}

pub fn cases() -> Vec<Case> {
    let plain = Pool::builder().workers(1);
    let forking = plain.clone().fork_each_call();
    let mut cases = Vec::new();
    for (name, builder) in [("plain", plain), ("fork_each_call", forking)] {
        let copy = builder.clone();
        cases.push(Case::new(
            format!("a_pipe_ends_while_the_task_that_closed_it_runs::{name}"),
            || a_pipe_ends_while_the_task_that_closed_it_runs(copy),
        ));
        cases.push(Case::new(
            format!("a_pipe_ends_if_its_task_dies_after_sending_it::{name}"),
            || a_pipe_ends_if_its_task_dies_after_sending_it(builder),
        ));
    }
    cases
}
