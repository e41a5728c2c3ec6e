//! Released types keep their auto traits. This fails to compile if one is lost.

use multi_core::backend;
use std::cell::Cell;
use std::panic::{RefUnwindSafe, UnwindSafe};

macro_rules! assert_all {
    ([$($bounds:tt)*] $($type:ty,)*) => {{
        fn has<T: $($bounds)*>() {}
        $(has::<$type>();)*
    }};
}

#[test]
fn released_types_keep_their_auto_traits() {
    assert_all! {
        [Send + Sync + Unpin + UnwindSafe + RefUnwindSafe]
        multi_assert::Check,
        multi_core::CancelGuard,
        multi_core::Cancelled,
        multi_core::Cause,
        multi_core::Context,
        multi_core::ErrorKind,
        multi_core::Errors,
        multi_core::Outcome<u8>,
        multi_core::StillRunning,
        multi_core::TaskError,
        multi_core::Until,
        backend::Config,
        backend::Failure,
        backend::Judge,
        backend::Label,
        backend::Outcomes<u8>,
        backend::Roll,
        backend::Runner<'static>,
        backend::Setback,
        backend::Task<u8>,
        backend::Want,
        multi_proc::Chan<u8>,
        multi_proc::CodecError,
        multi_proc::Iter<'static, u8>,
        multi_proc::Pool,
        multi_proc::PoolBuilder,
        multi_proc::RecvError,
        multi_proc::RecvTimeoutError,
        multi_proc::SendError,
        multi_proc::TryRecvError,
        multi_proc::TrySendError,
        multi_pthread::PthreadGroup<&'static mut u8>,
        multi_pthread::PthreadGroup<Cell<u8>>,
        multi_pthread::PthreadGroup<u8>,
        multi_pthread::Pthreads,
        multi_run::AlreadyRunning,
        multi_run::Overrun,
        multi_run::Signal,
        multi_run::Stopped,
        multi_thread::ThreadGroup<&'static mut u8>,
        multi_thread::ThreadGroup<Cell<u8>>,
        multi_thread::ThreadGroup<u8>,
        multi_thread::Threads,
    }
    assert_all! {
        [Send + Sync + Unpin + RefUnwindSafe]
        multi_core::Scope<'static, 'static, ()>,
    }
    assert_all! {
        [Send + Sync + Unpin]
        multi_core::Recorder,
        multi_proc::Processes,
        multi_run::Retry<'static>,
        multi_run::Schedule<'static>,
        multi_run::Service,
    }
    assert_all! {
        [Send + Unpin]
        multi_run::Actors<'static>,
    }
    assert_all! {
        [Unpin]
        multi_assert::Matcher,
        multi_proc::ProcessGroup<u8>,
    }
}
