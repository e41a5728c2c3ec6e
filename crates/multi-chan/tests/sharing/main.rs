//! `SharedBytes`, `Descriptor` and `Chan::sendable`, between processes that share only a socket.

mod bytes;
mod chan;
mod link;
mod table;

use multi_testkit::Suite;

fn main() -> std::process::ExitCode {
    Suite::new()
        .module("bytes", bytes::cases())
        .module("chan", chan::cases())
        .module("table", table::cases())
        .program("vandal", bytes::vandal)
        .program("unsealed", bytes::unsealed)
        .program("chan-worker", chan::worker)
        .program("chan-flood", chan::flood)
        .program("pipe-writer", table::pipe_writer)
        .run()
}
