//! What any extension needs to call a pool from Python.

use multi_pool::{Call, ErrorKind, Pool, TaskError};
use pyo3::exceptions::{PyException, PyOSError, PyValueError};
use pyo3::prelude::*;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(2);
const MEMORY: usize = 1 << 30;
/// A small call ends within this time, which is less than a thread takes to sleep and wake.
const SPIN: Duration = Duration::from_micros(50);
/// How often a wait lets Python run its signal handlers.
const PAUSE: Duration = Duration::from_millis(50);

pyo3::create_exception!(
    exact,
    Crashed,
    PyException,
    "GMP has crashed, hung or run out of memory. The message ends with the native backtrace."
);

/// The pool of this process. A forked child cannot use its parent's, so it builds another.
pub fn pool(py: Python<'_>) -> PyResult<Arc<Pool>> {
    // It is locked only with the GIL, so `os.fork` never finds it locked.
    static POOL: Mutex<Option<(u32, Arc<Pool>)>> = Mutex::new(None);
    let pid = std::process::id();
    let own = |kept: &Option<(u32, Arc<Pool>)>| kept.clone().filter(|it| it.0 == pid);
    if let Some((_, pool)) = own(&POOL.lock().unwrap()) {
        return Ok(pool);
    }
    let builder = Pool::builder().task_timeout(TIMEOUT).memory_limit(MEMORY);
    // GMP never looks at a context, so there is nothing to wait for.
    let new = py.detach(|| builder.grace(Duration::ZERO).build());
    let new = Arc::new(new.map_err(|error| PyOSError::new_err(error.to_string()))?);
    // Another thread may have been quicker.
    let mut kept = POOL.lock().unwrap();
    let first = own(&kept).unwrap_or((pid, new));
    Ok(Arc::clone(&kept.insert(first).1))
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Waits without the GIL. An exception from a signal handler drops the call, which ends its task.
pub fn wait<T: Send>(py: Python<'_>, mut call: Call<T>) -> PyResult<T> {
    let mut poll = |waker: &Waker| Pin::new(&mut call).poll(&mut task::Context::from_waker(waker));
    let mut state = py.detach(|| {
        let began = Instant::now();
        loop {
            let state = poll(Waker::noop());
            if state.is_ready() || began.elapsed() > SPIN {
                return state;
            }
            thread::yield_now();
        }
    });
    loop {
        if let Poll::Ready(result) = state {
            return result.map_err(|error| py.detach(|| exception(&error)));
        }
        py.check_signals()?;
        state = poll(&Waker::from(Arc::new(Unpark(thread::current()))));
        if state.is_pending() {
            py.detach(|| thread::park_timeout(PAUSE));
        }
    }
}

/// The first backtrace takes a moment, to read the names from their files.
fn exception(error: &TaskError) -> PyErr {
    match error.kind() {
        ErrorKind::Failed => PyValueError::new_err(error.to_string()),
        ErrorKind::NotStarted | ErrorKind::Overloaded => PyOSError::new_err(error.to_string()),
        _ => Crashed::new_err(format!(
            "{error}\n{}",
            error.backtrace().unwrap_or_default()
        )),
    }
}
