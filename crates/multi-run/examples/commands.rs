//! Runs shell commands, two at a time, and stops them all at the first failure or at Ctrl-C.
//!
//! ```sh
//! cargo run -p multi-run --example commands -- 'echo one' 'sleep 60' 'exit 3' 'echo never'
//! ```

use multi_run::{RunCommand, shutdown_signal};
use multi_thread::prelude::*;
use std::io::{self, Write};
use std::process::Command;

fn main() -> anyhow::Result<()> {
    run(std::env::args().skip(1))
}

pub(crate) fn run(lines: impl IntoIterator<Item = String>) -> anyhow::Result<()> {
    let backend = Threads::new().limit(2).until(Until::FirstError);
    backend.parent(&shutdown_signal()?).scope(|g| {
        for line in lines {
            g.spawn_named(line.clone(), move |ctx| {
                let output = Command::new("sh").args(["-c", &line]).output_until(ctx)?;
                // Each command's output comes in one piece.
                io::stdout().write_all(&output.stdout)?;
                io::stderr().write_all(&output.stderr)?;
                anyhow::ensure!(output.status.success(), output.status);
                Ok(())
            });
        }
    })?;
    Ok(())
}
