//! The real binary, and a client for it.

use multi_testkit::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use tempfile::NamedTempFile;

pub fn command(database: &Path, options: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sql-service"));
    command.arg(database).args(["--port", "0"]);
    command.args(options.split_whitespace());
    command
}

/// Signals the server that the case started, or a worker of it.
pub fn signal(pid: u32, signal: impl Into<Option<Signal>>) -> nix::Result<()> {
    kill(Pid::from_raw(pid.cast_signed()), signal)
}

pub struct Server {
    pub child: Child,
    output: BufReader<ChildStdout>,
    address: String,
    log: NamedTempFile,
}

impl Server {
    pub fn start(database: &Path, options: &str) -> Self {
        let (log, mut command) = (NamedTempFile::new().unwrap(), command(database, options));
        let child = command
            .stdout(Stdio::piped())
            .stderr(log.reopen().unwrap())
            .spawn();
        let mut child = child.unwrap();
        let mut server = Self {
            output: BufReader::new(child.stdout.take().unwrap()),
            child,
            address: String::new(),
            log,
        };
        server.address = server.line().strip_prefix("listening on ").unwrap().into();
        server
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Whether a line of its log has all of `words`.
    pub fn has_logged(&self, words: &[&str]) -> bool {
        let log = std::fs::read_to_string(self.log.path()).unwrap();
        log.lines()
            .any(|line| words.iter().all(|it| line.contains(it)))
    }

    /// Sends a request, and leaves its answer to be read.
    pub fn send(&self, route: &str, headers: &str, body: &str) -> Request {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let head = format!(
            "{route} HTTP/1.0\r\n{headers}Content-Length: {}",
            body.len()
        );
        let request = format!("{head}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).unwrap();
        Request(stream)
    }

    pub fn post(&self, sql: &str) -> Request {
        self.send("POST /sql", "", sql)
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.send("GET /stats", "", "").ok()[name].as_u64().unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, name: &str, value: u64) {
        eventually(&format!("{name} is {value}"), || self.stat(name) == value);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Request(TcpStream);

impl Request {
    /// Reads until `text` has come.
    pub fn read_past(&mut self, text: &str) {
        let mut bytes = Vec::new();
        while !bytes.ends_with(text.as_bytes()) {
            let mut byte = [0];
            self.0.read_exact(&mut byte).unwrap();
            bytes.extend(byte);
        }
    }

    pub fn answer(self) -> (u16, Value) {
        let text = io::read_to_string(self.0).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        (status, serde_json::from_str(body).unwrap())
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        let (status, body) = self.answer();
        assert_eq!((status, &body["error"]), (200, &Value::Null), "{body}");
        body
    }

    #[track_caller]
    pub fn fails(self, expected: u16, words: &str) {
        let (status, body) = self.answer();
        assert_eq!(status, expected, "{body}");
        assert!(body["error"].as_str().unwrap().contains(words), "{body}");
    }
}
