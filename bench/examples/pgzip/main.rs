//! Compresses standard input to standard output on every core, as pigz does, in flat memory.
//!
//! ```sh
//! cargo run --release --example pgzip -- --backend pool < big.tar > big.tar.gz
//! ```

mod compress;

use clap::{Parser, ValueEnum};
use compress::{on_backend, on_pool};
use multi_proc::{Pool, Processes};
use multi_pthread::Pthreads;
use multi_thread::Threads;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Thread,
    Pthread,
    Proc,
    Pool,
}

/// Compresses standard input to standard output, for `gzip -d`
#[derive(Parser)]
struct Options {
    /// Where the blocks are compressed
    #[arg(long, value_enum, default_value = "thread")]
    backend: Backend,
    /// From 0, the fastest, to 9, the smallest
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(0..=9))]
    level: u32,
}

fn run(Options { backend, level }: Options) -> anyhow::Result<()> {
    let (input, output) = (io::stdin(), io::stdout());
    anyhow::ensure!(
        !output.is_terminal(),
        "the output is a terminal; redirect it to a file"
    );
    match backend {
        Backend::Thread => on_backend(Threads::new(), level, input, output),
        Backend::Pthread => on_backend(Pthreads::new(), level, input, output),
        Backend::Proc => on_backend(Processes::new(), level, input, output),
        Backend::Pool => on_pool(&Pool::builder().build()?, level, input, output),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Options::parse()) else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) {
        eprintln!("pgzip: {error:#}");
    }
    ExitCode::FAILURE
}
