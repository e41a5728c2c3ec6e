//! An async program calls a function that crashes, and keeps going.
//!
//! `cargo run --example tokio`

use multi_proc::prelude::*;
use std::sync::Arc;

/// Stands in for a C library that dies on bad input.
fn parse(_: &Context, text: String) -> anyhow::Result<usize> {
    if text.contains('\0') {
        std::process::abort();
    }
    Ok(text.split(' ').count())
}

async fn serve(pool: Arc<Pool>) -> anyhow::Result<()> {
    let requests = ["one two", "bad\0input", "one two three"].map(|text| {
        let pool = Arc::clone(&pool);
        let call = move || pool.call(&Context::new(), text.to_owned(), parse);
        (text, tokio::task::spawn_blocking(call))
    });
    for (text, reply) in requests {
        match reply.await? {
            Ok(words) => println!("{text:?}: {words} words"),
            Err(error) => println!("{text:?}: {error}"),
        }
    }
    Ok(())
}

// Not `#[tokio::main]`, which would start a runtime in every worker before `init` is reached.
fn main() -> anyhow::Result<()> {
    multi_proc::init();
    let pool = Arc::new(Pool::new(2)?);
    tokio::runtime::Runtime::new()?.block_on(serve(pool))
}
