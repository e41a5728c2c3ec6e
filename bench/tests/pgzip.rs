//! The `pgzip` example, beside the system's `gzip`.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::{Command, Stdio};
use std::{env, io};

const BACKENDS: [&str; 4] = ["thread", "pthread", "proc", "pool"];

fn pgzip(backend: &str) -> Command {
    let tests = env::current_exe().unwrap();
    let mut command = Command::new(tests.ancestors().nth(2).unwrap().join("examples/pgzip"));
    command.args(["--level", "1", "--backend", backend]);
    command
}

fn file_of(bytes: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file.rewind().unwrap();
    file
}

fn filter(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let output = command.stdin(file_of(input)).output();
    let output = output.expect("`cargo test` builds the example, unless `--test` picks one target");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{command:?}");
    assert!(output.status.success(), "{command:?}");
    output.stdout
}

#[test]
fn gzip_gives_the_input_back() {
    let numbers = (0..400_000).flat_map(|n| format!("{n}\n").into_bytes());
    let text = Vec::from_iter(numbers);
    for backend in BACKENDS {
        for len in [0, 1, 1 << 20, text.len()] {
            let packed = filter(&mut pgzip(backend), &text[..len]);
            assert!(packed.len() < 30 + len / 4 * 3, "{backend}");
            let unpacked = filter(Command::new("gzip").arg("-d"), &packed);
            assert!(unpacked == text[..len], "{backend}, {len} bytes");
        }
    }
}

#[test]
fn a_closed_output_ends_an_endless_input_in_silence() {
    for backend in BACKENDS {
        let mut command = pgzip(backend);
        command.stdin(File::open("/dev/zero").unwrap());
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut start = child.stdout.take().unwrap().take(100);
        assert_eq!(io::copy(&mut start, &mut io::sink()).unwrap(), 100);
        drop(start);
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), &output.stderr[..]),
            (Some(1), &[][..]),
            "{backend}"
        );
    }
}

#[test]
fn a_failure_to_read_is_not_the_end_of_the_input() {
    for backend in BACKENDS {
        let output = pgzip(backend)
            .stdin(File::open("/").unwrap())
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1), "{backend}");
        assert!(
            output.stderr.starts_with(b"pgzip: cannot read the input"),
            "{output:?}"
        );
    }
}
