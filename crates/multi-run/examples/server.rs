//! A TCP server that answers one line in upper case, and shuts down without dropping a request.
//!
//! Run `cargo run -p multi-run --example server`, connect to the address that it prints, and press
//! Ctrl-C in the middle of a request.

use multi_run::prelude::*;
use multi_thread::Threads;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Serves until SIGINT or SIGTERM.
pub fn main() -> anyhow::Result<()> {
    let shutdown = shutdown_signal()?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    println!("listening on {address}");

    let (closing, served) = (Context::new(), AtomicUsize::new(0));
    let stopped = Actors::new()
        .add(
            "server",
            || serve(listener, &closing, &served),
            |cause| {
                closing.cancel();
                // Nothing but a connection makes `accept` return.
                let _ = TcpStream::connect(address);
                println!("finishing open requests: {cause}");
            },
        )
        .add_task("statistics", |ctx| {
            let schedule = Schedule::every(Duration::from_secs(10)).immediately();
            schedule.run(ctx, |_| {
                println!("served so far: {}", served.load(Relaxed));
                Ok(())
            })
        })
        .on_slow_shutdown(Duration::from_secs(5), |names| {
            eprintln!("still waiting for {names:?}; signal again to quit at once");
        })
        .parent(&shutdown)
        .run()?;
    println!("stopped after serving {}: {stopped}", served.into_inner());
    Ok(())
}

fn serve(listener: TcpListener, closing: &Context, served: &AtomicUsize) -> anyhow::Result<()> {
    // Connections can fail before they are accepted, and descriptors can run out for a while.
    let retry = Retry::exponential(Duration::from_millis(5), Duration::from_secs(1)).attempts(10);
    // This group has no parent, so a shutdown waits for its requests and does not cancel them.
    Threads::new()
        .limit(64)
        .queue(0)
        .try_scope(move |requests| {
            loop {
                let accepted = retry.run(closing, |_| Ok(listener.accept()?));
                if closing.is_cancelled() {
                    // This drops the listener, so new clients are refused.
                    return Ok(());
                }
                let (client, peer) = accepted?;
                requests.spawn(move |_| {
                    match answer(&client) {
                        Ok(()) => _ = served.fetch_add(1, Relaxed),
                        Err(error) => eprintln!("{peer}: {error}"),
                    }
                    Ok(())
                });
            }
        })?;
    Ok(())
}

fn answer(mut client: &TcpStream) -> std::io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(30)))?;
    client.write_all(b"ready\n")?;
    let mut line = String::new();
    BufReader::new(client.take(4096)).read_line(&mut line)?;
    client.write_all(line.to_uppercase().as_bytes())
}
