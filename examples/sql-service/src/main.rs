//! An HTTP service that runs posted SQL on SQLite, with one connection in each worker process.
//! Rows are sent as they come, and what a worker logs shows in its request's span.
//!
//! ```sh
//! cargo run -p sql-service
//! curl 127.0.0.1:3000/sql -d 'select 6 * 7'
//! curl 127.0.0.1:3000/stats
//! ```
//!
//! It listens on loopback, and keeps its data in `service.db`.
//!
//! | What happens | The client gets | Through |
//! |---|---|---|
//! | A query runs for 2 s | 504 | `task_timeout` |
//! | A query takes 256 MiB | 400 or 500, and the next query has room | `memory_limit` |
//! | A worker is killed | 500, for that one query | |
//! | A query fails after 64 KiB, or 100 ms after its first row | 200, and `"error"` after the rows so far | |
//! | 64 queries wait | 503 | `queue` |
//! | The client hangs up | Nothing: its query is cancelled | Dropping the `Replies` |
//! | SIGTERM or Ctrl-C | Its answer, if the query was accepted | `shutdown_signal`, `shutdown` |

mod answer;
mod database;
mod http;
mod options;

use anyhow::Context as _;
use multi_proc::Pool;
use options::Options;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

const MIB: usize = 1 << 20;
/// How long accepted queries may take after a signal.
const DRAIN: Duration = Duration::from_secs(10);
/// How long clients then have to take their answers.
const LINGER: Duration = Duration::from_secs(2);

fn main() -> anyhow::Result<()> {
    let options = Options::parse()?;
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let signal = multi_run::shutdown_signal()?;

    let path = options.database;
    database::create(&path).with_context(|| format!("cannot open {}", path.display()))?;
    let mut builder = Pool::builder()
        .queue(options.queue)
        .task_timeout(options.timeout)
        .max_result_size(16 * MIB)
        .memory_limit(256 * MIB);
    if let Some(workers) = options.workers {
        builder = builder.workers(workers);
    }
    let pool = Arc::new(builder.build_with(path, database::connect)?);

    let (runtime, port) = (Runtime::new()?, options.port);
    let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, port)));
    let listener = listener.with_context(|| format!("cannot listen on --port {port}"))?;
    println!("listening on {}", listener.local_addr()?);
    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, http::routes(Arc::clone(&pool)))
        .with_graceful_shutdown(async { _ = stopped.await });
    let server = runtime.spawn(server.into_future());

    signal.wait();
    drop(stop);
    println!("draining");
    let drained = pool.shutdown(DRAIN);
    match runtime.block_on(async { tokio::time::timeout(LINGER, server).await }) {
        Ok(served) => served??,
        Err(_) => eprintln!("closing the connections of slow clients"),
    }
    drained.context("some queries were cancelled")
}
