//! `pthread_create`, a hook that runs after a thread's other destructors, and `pthread_join`.

use crate::sys::check;
use nix::errno::Errno;
use nix::sys::pthread::{Pthread, pthread_self};
use nix::unistd::{SysconfVar, sysconf};
use std::ffi::c_void;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::{io, ptr};

/// An exiting thread runs the destructors of its keys in rounds, at least four if they set their
/// keys again. Rust's thread-locals are dropped before or in the first. The fourth is left to
/// allocators and sanitizers, which tear down there what the hook still uses.
const LAST_ROUND: u8 = 3;

/// Sizes in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub stack: usize,
    pub guard: Option<usize>,
}

/// What a thread does. A panic in either method aborts the program.
pub(crate) trait Body: Send {
    fn run(&mut self);

    /// Called on the thread, once its thread-locals have been dropped.
    fn finish(self, thread: Exiting);
}

/// A thread that runs no more of users' code. Dropping this detaches it.
pub(crate) struct Exiting(Pthread);

// SAFETY: any thread may join or detach another.
unsafe impl Send for Exiting {}

impl Exiting {
    /// Blocks until the thread is gone, and frees its stack. The thread itself must not call it.
    pub fn join(self) {
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_join(ManuallyDrop::new(self).0, ptr::null_mut()) };
    }
}

impl Drop for Exiting {
    fn drop(&mut self) {
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_detach(self.0) };
    }
}

/// What a thread owns. The key's destructor knows only the first field.
#[repr(C)]
struct Packet<B> {
    on_exit: Destructor,
    key: libc::pthread_key_t,
    round: u8,
    body: B,
}

type Destructor = unsafe extern "C" fn(*mut c_void);

/// Runs `body` on a new thread, or hands it back.
///
/// # Safety
///
/// Whatever `body` uses must stay valid for as long as it uses it.
pub(crate) unsafe fn start<B: Body>(attributes: Attributes, body: B) -> Result<(), (B, io::Error)> {
    let key = match exit_key() {
        Ok(key) => key,
        Err(error) => return Err((body, error)),
    };
    let packet = Box::into_raw(Box::new(Packet {
        on_exit: on_exit::<B>,
        key,
        round: 0,
        body,
    }));
    let mut id = MaybeUninit::uninit();
    let create = |raw| {
        // SAFETY: `raw` is initialised, and `enter` gets the type of pointer that it expects.
        check(unsafe { libc::pthread_create(id.as_mut_ptr(), raw, enter::<B>, packet.cast()) })
    };
    let started = attributes.with_raw(create);
    // SAFETY: after an error no thread has the box.
    started.map_err(|error| (unsafe { Box::from_raw(packet) }.body, error))
}

extern "C" fn enter<B: Body>(raw: *mut c_void) -> *mut c_void {
    let packet = raw.cast::<Packet<B>>();
    // SAFETY: this is the box that `start` made, which is this thread's until `finish` takes it.
    unsafe {
        let hooked = libc::pthread_setspecific((*packet).key, raw) == 0;
        (*packet).body.run();
        // Out of memory, it is better to end before the thread-locals are dropped than never.
        if !hooked {
            finish(packet);
        }
    }
    ptr::null_mut()
}

/// # Safety
///
/// `raw` must be the calling thread's packet, and no longer the value of its key.
unsafe extern "C" fn on_exit<B: Body>(raw: *mut c_void) {
    let packet = raw.cast::<Packet<B>>();
    // SAFETY: the packet is this thread's, and either goes back into the key or is taken.
    unsafe {
        (*packet).round += 1;
        if (*packet).round == LAST_ROUND || libc::pthread_setspecific((*packet).key, raw) != 0 {
            finish(packet);
        }
    }
}

/// # Safety
///
/// `packet` must be the calling thread's, and is not to be used again.
unsafe fn finish<B: Body>(packet: *mut Packet<B>) {
    // SAFETY: it came from a box.
    let Packet { body, .. } = *unsafe { Box::from_raw(packet) };
    body.finish(Exiting(pthread_self()));
}

/// The key whose value is a thread's [`Packet`]. It is made without a lock, which a fork could catch.
fn exit_key() -> io::Result<libc::pthread_key_t> {
    unsafe extern "C" fn destructor(packet: *mut c_void) {
        // SAFETY: the key's only values are packets, which start with their own destructor.
        unsafe { packet.cast::<Destructor>().read()(packet) };
    }
    const NONE: usize = usize::MAX;
    static KEY: AtomicUsize = AtomicUsize::new(NONE);
    if KEY.load(Acquire) == NONE {
        let mut key = 0;
        // SAFETY: the first call writes only to `key`, and the second deletes one that nobody has seen.
        unsafe {
            check(libc::pthread_key_create(&mut key, Some(destructor)))?;
            let stored = KEY.compare_exchange(NONE, key as usize, AcqRel, Acquire);
            if stored.is_err() {
                libc::pthread_key_delete(key);
            }
        }
    }
    Ok(KEY.load(Acquire) as libc::pthread_key_t)
}

impl Attributes {
    fn with_raw(
        self,
        create: impl FnOnce(*const libc::pthread_attr_t) -> io::Result<()>,
    ) -> io::Result<()> {
        let page = sysconf(SysconfVar::PAGE_SIZE)?.ok_or(Errno::EINVAL)? as usize;
        // The C library adds the sizes up, which must not overflow.
        let pages = |bytes: usize| match bytes <= usize::MAX / 4 {
            true => Ok(bytes.next_multiple_of(page)),
            false => Err(Errno::EINVAL),
        };
        let (stack, guard) = (pages(self.stack)?, self.guard.map(pages).transpose()?);
        let mut storage = MaybeUninit::uninit();
        let raw = storage.as_mut_ptr();
        // SAFETY: `raw` is initialised first, stays in place, and is destroyed once.
        unsafe {
            check(libc::pthread_attr_init(raw))?;
            let result = check(libc::pthread_attr_setstacksize(raw, stack))
                .and_then(|()| {
                    guard.map_or(Ok(()), |guard| check(pthread_attr_setguardsize(raw, guard)))
                })
                .and_then(|()| create(raw));
            libc::pthread_attr_destroy(raw);
            result
        }
    }
}

unsafe extern "C" {
    // POSIX has it everywhere, but the `libc` crate only on some systems.
    fn pthread_attr_setguardsize(attributes: *mut libc::pthread_attr_t, bytes: usize) -> i32;
}
