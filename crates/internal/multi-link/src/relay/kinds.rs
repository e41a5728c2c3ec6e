//! Numbers for the kinds of error, which have no serde form.

use multi_core::ErrorKind;
use std::io::ErrorKind as Io;

#[rustfmt::skip]
const IO: &[Io] = &[
    Io::Other, Io::NotFound, Io::PermissionDenied, Io::ConnectionRefused, Io::ConnectionReset,
    Io::HostUnreachable, Io::NetworkUnreachable, Io::ConnectionAborted, Io::NotConnected,
    Io::AddrInUse, Io::AddrNotAvailable, Io::NetworkDown, Io::BrokenPipe, Io::AlreadyExists,
    Io::WouldBlock, Io::NotADirectory, Io::IsADirectory, Io::DirectoryNotEmpty,
    Io::ReadOnlyFilesystem, Io::StaleNetworkFileHandle, Io::InvalidInput, Io::InvalidData,
    Io::TimedOut, Io::WriteZero, Io::StorageFull, Io::NotSeekable, Io::QuotaExceeded,
    Io::FileTooLarge, Io::ResourceBusy, Io::ExecutableFileBusy, Io::Deadlock, Io::CrossesDevices,
    Io::TooManyLinks, Io::InvalidFilename, Io::ArgumentListTooLong, Io::Interrupted,
    Io::Unsupported, Io::UnexpectedEof, Io::OutOfMemory,
];

/// A kind that stable Rust cannot name becomes `Other`.
pub(super) fn io_number(kind: Io) -> usize {
    IO.iter().position(|&it| it == kind).unwrap_or(0)
}

pub(super) fn io_kind(number: usize) -> Option<Io> {
    IO.get(number).copied()
}

fn task_kinds(detail: i32) -> [ErrorKind; 9] {
    use ErrorKind::{Cancelled, Codec, Crashed, Exited, Failed, NotStarted, Panicked, TimedOut};
    [
        Failed,
        Panicked,
        Crashed { signal: detail },
        Exited { code: detail },
        TimedOut,
        Cancelled,
        NotStarted,
        Codec,
        ErrorKind::Overloaded,
    ]
}

pub(super) fn task_numbers(kind: ErrorKind) -> (usize, i32) {
    let detail = match kind {
        ErrorKind::Crashed { signal: detail } | ErrorKind::Exited { code: detail } => detail,
        _ => 0,
    };
    (
        task_kinds(detail)
            .iter()
            .position(|&it| it == kind)
            .unwrap_or(0),
        detail,
    )
}

pub(super) fn task_kind((number, detail): (usize, i32)) -> Option<ErrorKind> {
    task_kinds(detail).get(number).copied()
}
