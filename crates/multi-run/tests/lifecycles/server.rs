//! The example, as a program of its own.

use crate::support::{Running, send};
use multi_assert::Check;
use multi_testkit::{Case, cases, program};
use std::io::{Read, Write};
use std::net::TcpStream;

pub fn all() -> Vec<Case> {
    cases![sigterm_lets_the_request_in_flight_finish]
}

fn begin(address: &str, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut greeting = [0; 6];
    stream.read_exact(&mut greeting).unwrap();
    assert_eq!(&greeting, b"ready\n");
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn finish(mut stream: TcpStream, text: &str) -> String {
    writeln!(stream, "{text}").unwrap();
    std::io::read_to_string(stream).unwrap()
}

fn sigterm_lets_the_request_in_flight_finish() {
    let check = Check::new();
    let mut server = Running::start(program("server"));
    let address = server.line_after("listening on ");
    check.equal(server.line_after("served so far: "), "0");

    let in_flight = begin(&address, "in ");
    check.equal(finish(begin(&address, "hel"), "lo"), "HELLO\n");

    send(server.child.id(), nix::sys::signal::SIGTERM);
    let cause = server.line_after("finishing open requests: ");
    check.equal(cause, "received SIGTERM");
    check.equal(check.ok(server.child.try_wait()), None);

    check.equal(finish(in_flight, "flight"), "IN FLIGHT\n");
    let summary = server.line_after("stopped after serving ");
    check.equal(summary, "2: received SIGTERM");
    check.equal(check.ok(server.child.wait()).code(), Some(0));
}
