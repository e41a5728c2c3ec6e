//! A thread backend whose threads the OS refuses.

use crate::machine::status_bytes;
use crate::runner::{Stage, timed};
use crate::work::Count;
use anyhow::{Result, ensure};
use multi_core::{Backend, ErrorKind, Group};
use std::io;
use std::sync::{Barrier, RwLock};

/// Tasks that get a thread, and hold on to it meanwhile.
const HOLDERS: usize = 8;

/// Leaves this process too little address space for one more stack, for good.
fn forbid_threads() -> io::Result<()> {
    let bytes = status_bytes("VmSize:")? + (1 << 20);
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: bytes,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    match unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Times `count` refusals. The tasks that had already started must not suffer.
pub fn refused<B: Backend<()> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    stage.serve(|| {
        let (started, gate) = (Barrier::new(HOLDERS + 1), RwLock::new(()));
        let mut taken = Default::default();
        let held = B::default().try_scope(|g| {
            let _closed = gate.write();
            for _ in 0..HOLDERS {
                g.spawn(|_| {
                    started.wait();
                    drop(gate.read());
                    Ok(())
                });
            }
            started.wait();
            forbid_threads()?;
            taken = timed(|| {
                (0..count).for_each(|_| g.spawn(|_| Ok(())));
                Ok(g.completed().take(count).collect::<Vec<_>>())
            })?;
            Ok(())
        })?;
        let (time, outcomes) = taken;
        let errors = outcomes.iter().filter_map(|o| o.result.as_ref().err());
        let refused = errors.filter(|e| e.kind() == ErrorKind::NotStarted).count();
        let note = format!("{refused} tasks NotStarted, {} unharmed", held.len());
        ensure!((refused, held.len()) == (count, HOLDERS), note);
        stage.note(note)?;
        Ok(time)
    })
}
