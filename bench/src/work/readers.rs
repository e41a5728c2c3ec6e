//! Four workers that read one buffer at once, and the memory that this takes in all.

use super::Count;
use super::data::{Data, Place, Read, Task};
use crate::runner::{Stage, timed};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::io::{self, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::{fs, process, thread};

const READERS: usize = 4;

fn address(parent: u32) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("multi-bench-{parent}"))
}

/// Reads its data, gives the parent its process id, and holds the data until that hangs up.
#[derive(Deserialize, Serialize)]
struct Hold<D>(D, u32);

impl<D: Data> Task for Hold<D> {
    type Value = u64;

    fn run(self) -> u64 {
        let digest = self.0.digest();
        let wait = || {
            let mut parent = UnixStream::connect_addr(&address(self.1)?)?;
            parent.write_all(&process::id().to_ne_bytes())?;
            io::copy(&mut parent, &mut io::sink())
        };
        wait().expect("the parent listens");
        digest
    }
}

/// What a process has in memory, with each shared page divided among those that have touched it.
fn proportional_size(pid: u32) -> Result<u64> {
    let sizes = fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
    let line = sizes.lines().find_map(|line| line.strip_prefix("Pss:"));
    let kib = line.and_then(|line| line.split_whitespace().next());
    Ok(kib.context("the kernel gives no Pss")?.parse::<u64>()? * 1024)
}

/// The memory of this process and its workers, once they all hold their data.
fn total_size(listener: &UnixListener) -> Result<u64> {
    let (mut pids, mut held) = (HashSet::from([process::id()]), Vec::new());
    for _ in 0..READERS {
        let (mut reader, mut pid) = (listener.accept()?.0, [0; 4]);
        io::Read::read_exact(&mut reader, &mut pid)?;
        pids.insert(u32::from_ne_bytes(pid));
        held.push(reader);
    }
    pids.into_iter().map(proportional_size).sum()
}

fn all_at_once<T: Task<Value = u64>>(
    place: &impl Place,
    tasks: [T; READERS],
    expected: u64,
) -> Result<()> {
    thread::scope(|scope| {
        for caller in tasks.map(|task| scope.spawn(|| place.call(task))) {
            let digest = caller.join().expect("a call does not panic")?;
            ensure!(digest == expected, "a task read other data than was sent");
        }
        Ok(())
    })
}

/// The peak is that of the caller and the workers together, taken once before the turns.
pub fn serve<P: Place, D: Data>(stage: &Stage, Count(size): Count) -> Result<()> {
    let (place, data) = (P::open(READERS)?, D::make(size));
    let expected = data.digest();
    let listener = UnixListener::bind_addr(&address(process::id())?)?;
    let measure = thread::spawn(move || total_size(&listener));
    let holders = [(); READERS].map(|()| Hold(data.clone(), process::id()));
    all_at_once(&place, holders, expected)?;
    stage.set_peak(measure.join().expect("measuring does not panic")?);
    stage.serve(|| {
        let readers = [(); READERS].map(|()| Read(data.clone()));
        Ok(timed(|| all_at_once(&place, readers, expected))?.0)
    })
}
