//! The signal handlers of a task, and those of the program, keep working beside the library's.

use super::{assert_crash, assert_names};
use crate::support::{read_null, set_handler};
use crate::way::{Kind, Way, each_way};
use libc::SIGSEGV;
use multi_testkit::{Case, cases};
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static GUARDED: AtomicUsize = AtomicUsize::new(0);

/// Handles faults as a garbage collector's write barrier does, and gives up on any other.
fn install_write_barrier() {
    extern "C" fn on_fault(signal: i32) {
        let (page, access) = (GUARDED.swap(0, Relaxed), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the page is the one that `write_through_barrier` has mapped.
        unsafe {
            match page {
                0 => _ = libc::signal(signal, libc::SIG_DFL),
                _ => _ = libc::mprotect(page as _, 1, access),
            }
        }
    }
    set_handler(SIGSEGV, on_fault);
    set_handler(libc::SIGBUS, on_fault);
}

#[inline(never)]
fn write_through_barrier() -> u8 {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: the page is new, and the handler makes it writable.
    unsafe {
        let page = libc::mmap(ptr::null_mut(), 1, libc::PROT_NONE, flags, -1, 0).cast::<u8>();
        GUARDED.store(page as usize, Relaxed);
        page.write_volatile(7);
        page.read_volatile()
    }
}

fn a_tasks_own_fault_handler_keeps_working(way: Way) {
    let results = way.run([(); 3], |_, ()| {
        install_write_barrier();
        Ok(write_through_barrier())
    });
    assert_eq!(results.map(Result::unwrap), [7; 3]);
}

/// As signal-hook and tokio do, it calls the handler that was there before.
fn a_tasks_handler_that_calls_the_earlier_one_keeps_its_signal(way: Way) {
    static EARLIER: AtomicUsize = AtomicUsize::new(0);
    type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::c_void);
    extern "C" fn chain(signal: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
        // SAFETY: the task has stored a handler of this type.
        unsafe {
            std::mem::transmute::<usize, Handler>(EARLIER.load(Relaxed))(signal, info, context)
        }
    }
    let [result] = way.run([()], |_, ()| {
        use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
        let action = SigAction::new(
            SigHandler::SigAction(chain),
            SaFlags::SA_SIGINFO,
            SigSet::empty(),
        );
        // SAFETY: the handler only calls the library's.
        let SigHandler::SigAction(earlier) =
            unsafe { sigaction(Signal::SIGXCPU, &action) }?.handler()
        else {
            anyhow::bail!("there was no handler")
        };
        EARLIER.store(earlier as usize, Relaxed);
        Ok(raise(Signal::SIGXCPU)?)
    });
    result.unwrap();
}

fn the_hosts_fault_handler_keeps_working() {
    install_write_barrier();
    let [fine, fault, killed] = Way::new(Kind::Map).run([0, 1, 2], |_, n| {
        let value = write_through_barrier() + write_through_barrier();
        match n {
            0 => Ok(value),
            1 => Ok(read_null()),
            _ => crate::support::die_of(SIGSEGV),
        }
    });
    assert_eq!(fine.unwrap(), 14);
    let fault = fault.unwrap_err();
    assert_crash(&fault, SIGSEGV, "read_null");
    assert!(!fault.backtrace().unwrap().contains("write_through_barrier"));
    assert_eq!(killed.unwrap_err().backtrace(), None);
}

fn the_host_gets_no_handler() {
    let handlers = || {
        Vec::from_iter((1..32).map(|signal| {
            // SAFETY: all zeros is a valid `sigaction`, which the call writes.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, ptr::null(), &mut action);
                action.sa_sigaction
            }
        }))
    };
    let before = handlers();
    for kind in Kind::ALL {
        let error = Way::new(kind).one_fails(|_, bad| Ok(if bad { read_null() } else { 0 }));
        assert_names(&error, "read_null");
    }
    assert_eq!(handlers(), before);
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![
        a_tasks_own_fault_handler_keeps_working,
        a_tasks_handler_that_calls_the_earlier_one_keeps_its_signal,
    ];
    cases.extend(cases![
        the_hosts_fault_handler_keeps_working,
        the_host_gets_no_handler,
    ]);
    cases
}
