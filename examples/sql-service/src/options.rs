//! The command line.

use anyhow::anyhow;
use lexopt::prelude::*;
use std::path::PathBuf;
use std::time::Duration;

const USAGE: &str = "\
usage: sql-service [DATABASE] [--port N] [--workers N] [--queue N] [--timeout-ms N]
defaults: service.db, port 3000, a worker for each core, 64 waiting queries, 2000 ms";

pub struct Options {
    pub database: PathBuf,
    pub port: u16,
    pub workers: Option<usize>,
    pub queue: usize,
    pub timeout: Duration,
}

impl Options {
    pub fn parse() -> anyhow::Result<Self> {
        let mut options = Self {
            database: "service.db".into(),
            port: 3000,
            workers: None,
            queue: 64,
            timeout: Duration::from_secs(2),
        };
        let read = options.read(lexopt::Parser::from_env());
        read.map_err(|error| anyhow!("{error}\n{USAGE}"))?;
        Ok(options)
    }

    fn read(&mut self, mut args: lexopt::Parser) -> Result<(), lexopt::Error> {
        while let Some(arg) = args.next()? {
            match arg {
                Value(path) => self.database = path.into(),
                Long("port") => self.port = args.value()?.parse()?,
                Long("workers") => self.workers = Some(args.value()?.parse()?),
                Long("queue") => self.queue = args.value()?.parse()?,
                Long("timeout-ms") => self.timeout = Duration::from_millis(args.value()?.parse()?),
                Long("help") | Short('h') => {
                    println!("{USAGE}");
                    std::process::exit(0);
                }
                _ => return Err(arg.unexpected()),
            }
        }
        Ok(())
    }
}
