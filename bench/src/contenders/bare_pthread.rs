//! `pthread_create` and `pthread_join`, and nothing else.

use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::Result;
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::{io, ptr};

/// The same as `Pthreads` gives a task.
const STACK: usize = 2 << 20;

struct Slot {
    job: Job,
    index: usize,
    value: u64,
}

extern "C" fn start(slot: *mut c_void) -> *mut c_void {
    // SAFETY: `group` passes a `Slot` that nothing else uses until this thread is joined.
    let slot = unsafe { &mut *slot.cast::<Slot>() };
    slot.value = slot.job.run(slot.index);
    ptr::null_mut()
}

fn check(code: c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

fn group(attributes: &libc::pthread_attr_t, work: Tasks) -> Result<Vec<u64>> {
    let (job, value) = (work.job, 0);
    let mut slots: Vec<_> = (0..work.count)
        .map(|index| Slot { job, index, value })
        .collect();
    let mut threads = Vec::with_capacity(work.count);
    let started = slots.iter_mut().try_for_each(|slot| {
        let (mut thread, slot) = (MaybeUninit::uninit(), ptr::from_mut(slot).cast());
        // SAFETY: the slot outlives the thread, which is joined below even after an error. A
        // successful call has written the thread's id.
        unsafe {
            check(libc::pthread_create(
                thread.as_mut_ptr(),
                attributes,
                start,
                slot,
            ))?;
            threads.push(thread.assume_init());
        }
        io::Result::Ok(())
    });
    for thread in threads {
        // SAFETY: each thread is joinable, and is joined once.
        unsafe { libc::pthread_join(thread, ptr::null_mut()) };
    }
    started?;
    Ok(slots.iter().map(|slot| slot.value).collect())
}

pub fn create_and_join(stage: &Stage, work: Tasks) -> Result<()> {
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: a successful call has initialised the attributes, which never move afterwards.
    let attributes = unsafe {
        check(libc::pthread_attr_init(attributes.as_mut_ptr()))?;
        attributes.assume_init_mut()
    };
    // SAFETY: the attributes are initialised.
    check(unsafe { libc::pthread_attr_setstacksize(attributes, STACK) })?;
    let served = work.serve(stage, || group(attributes, work));
    // SAFETY: the attributes are initialised, and are not used again.
    unsafe { libc::pthread_attr_destroy(attributes) };
    served
}
