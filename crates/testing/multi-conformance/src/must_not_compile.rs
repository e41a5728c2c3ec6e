//! Programs that must not compile.
//!
//! Stable Rust does not check the error codes, so each has a twin that compiles and differs only in
//! the mistake. `RUSTC_BOOTSTRAP=1 cargo test --doc -p multi-conformance` checks the codes too.

/// An owned group can be forgotten, so on no backend may its tasks borrow.
///
/// ```compile_fail,E0373
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let local = String::new();
///     backend.group().spawn(|_| Ok(local.len()));
/// }
/// ```
///
/// ```no_run
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let local = String::new();
///     backend.group().spawn(move |_| Ok(local.len()));
/// }
/// ```
struct OwnedGroupBorrowsALocal;

/// The body's locals are gone before the scope waits.
///
/// ```compile_fail,E0373
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let outer = String::new();
///     let _ = backend.scope(|g| {
///         let inner = String::new();
///         g.spawn(|_| Ok(inner.len()));
///     });
/// }
/// ```
///
/// ```no_run
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let outer = String::new();
///     let _ = backend.scope(|g| {
///         let inner = String::new();
///         g.spawn(|_| Ok(outer.len()));
///     });
/// }
/// ```
struct ScopeTaskBorrowsFromTheBody;

/// A task could leave a borrow of its own frame in the state, for the next task to read.
///
/// ```compile_fail
/// use multi_proc::StatefulPool;
/// fn shorten<'a>(pool: StatefulPool<&'static str>) -> StatefulPool<&'a str> {
///     pool
/// }
/// ```
///
/// ```no_run
/// use multi_proc::StatefulPool;
/// fn shorten<'a>(pool: StatefulPool<&'static str>) -> StatefulPool<&'static str> {
///     pool
/// }
/// ```
struct StateIsCovariant;

/// Nobody would wait for what is spawned after the scope has ended.
///
/// ```compile_fail,E0521
/// use multi_thread::prelude::*;
/// let mut kept = None;
/// let _ = Threads::new().scope(|g| {
///     g.spawn(|_| Ok(()));
///     kept = Some(g);
/// });
/// ```
///
/// ```no_run
/// use multi_thread::prelude::*;
/// let mut kept = None;
/// let _ = Threads::new().scope(|g| {
///     g.spawn(|_| Ok(()));
///     kept = Some(g.context().clone());
/// });
/// ```
struct ScopeEscapes;

/// A task's context is only lent to it.
///
/// ```compile_fail,E0521
/// use multi_thread::prelude::*;
/// let mut kept = None;
/// let slot = &mut kept;
/// let _ = Threads::new().scope(|g| {
///     g.spawn(move |context| {
///         *slot = Some(context);
///         Ok(())
///     });
/// });
/// ```
///
/// ```no_run
/// use multi_thread::prelude::*;
/// let mut kept = None;
/// let slot = &mut kept;
/// let _ = Threads::new().scope(|g| {
///     g.spawn(move |context| {
///         *slot = Some(context.clone());
///         Ok(())
///     });
/// });
/// ```
struct TaskReturnsItsContext;

/// Tasks run at the same time.
///
/// ```compile_fail,E0499
/// use multi_thread::prelude::*;
/// let (mut one, mut other) = (vec![1], vec![2]);
/// let _ = Threads::new().scope(|g| {
///     g.spawn(|_| Ok(one.pop()));
///     g.spawn(|_| Ok(one.pop()));
/// });
/// ```
///
/// ```no_run
/// use multi_thread::prelude::*;
/// let (mut one, mut other) = (vec![1], vec![2]);
/// let _ = Threads::new().scope(|g| {
///     g.spawn(|_| Ok(one.pop()));
///     g.spawn(|_| Ok(other.pop()));
/// });
/// ```
struct TwoTasksChangeOneValue;

/// A value moves to the thread that waits.
///
/// ```compile_fail,E0277
/// use multi_thread::prelude::*;
/// let _ = Backend::scope(&Threads::new(), |g| g.spawn(|_| Ok(std::rc::Rc::new(1))));
/// ```
///
/// ```no_run
/// use multi_thread::prelude::*;
/// let _ = Backend::scope(&Threads::new(), |g| g.spawn(|_| Ok(std::sync::Arc::new(1))));
/// ```
struct ThreadTaskReturnsAnRc;

/// A value moves to the thread that waits.
///
/// ```compile_fail,E0277
/// use multi_pthread::prelude::*;
/// let _ = Backend::scope(&Pthreads::new(), |g| g.spawn(|_| Ok(std::rc::Rc::new(1))));
/// ```
///
/// ```no_run
/// use multi_pthread::prelude::*;
/// let _ = Backend::scope(&Pthreads::new(), |g| g.spawn(|_| Ok(std::sync::Arc::new(1))));
/// ```
struct PthreadTaskReturnsAnRc;

/// A value comes back from a process through serde.
///
/// ```compile_fail,E0277
/// use multi_proc::prelude::*;
/// let _ = Backend::scope(&Processes::new(), |g| g.spawn(|_| Ok(std::time::Instant::now())));
/// ```
///
/// ```no_run
/// use multi_proc::prelude::*;
/// let _ = Backend::scope(&Processes::new(), |g| g.spawn(|_| Ok(std::time::SystemTime::now())));
/// ```
struct ProcessTaskReturnsWhatSerdeCannotCarry;

/// A process has only a copy of its scope, which nobody would wait for.
///
/// ```compile_fail,E0277
/// use multi_core::prelude::*;
/// let _ = multi_proc::Processes::new().scope(|g| g.spawn(move |_| Ok(g.spawn(|_| Ok(())))));
/// ```
///
/// ```no_run
/// use multi_core::prelude::*;
/// let _ = multi_thread::Threads::new().scope(|g| g.spawn(move |_| Ok(g.spawn(|_| Ok(())))));
/// ```
struct ProcessTaskSpawnsIntoItsScope;

/// A task moves to another thread.
///
/// ```compile_fail,E0277
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let shared = std::rc::Rc::new(1);
///     backend.group().spawn(move |_| Ok(*shared));
/// }
/// ```
///
/// ```no_run
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let shared = std::sync::Arc::new(1);
///     backend.group().spawn(move |_| Ok(*shared));
/// }
/// ```
struct TaskCapturesAnRc;

/// All workers of a map call the one function.
///
/// ```compile_fail,E0277
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let shared = std::cell::Cell::new(1);
///     let _ = backend.map(0..2, |_, _| Ok(size_of_val(&shared)));
/// }
/// ```
///
/// ```no_run
/// use multi_core::prelude::*;
/// fn run(backend: impl Backend<usize>) {
///     let shared = std::sync::Mutex::new(1);
///     let _ = backend.map(0..2, |_, _| Ok(size_of_val(&shared)));
/// }
/// ```
struct MapSharesACell;
