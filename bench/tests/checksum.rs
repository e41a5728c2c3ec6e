//! The `checksum` example, run as a user runs it.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

const BACKENDS: [&str; 3] = ["thread", "pthread", "proc"];

// SHA-256's published test vectors.
const EMPTY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
const MILLION_AS: &str = "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0";

fn run(cwd: &Path, args: &[&str]) -> Output {
    let tests = env::current_exe().unwrap();
    let example = tests.ancestors().nth(2).unwrap().join("examples/checksum");
    let output = Command::new(example).current_dir(cwd).args(args).output();
    output.expect("`cargo test` builds the example, unless `--test` picks a single target")
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

fn assert_prints(dir: &Path, expected: &[u8]) {
    for backend in BACKENDS {
        let output = run(dir, &[".", "--backend", backend]);
        assert_eq!(text(&output.stderr), "", "{backend}");
        assert_eq!(
            output.stdout.escape_ascii().to_string(),
            expected.escape_ascii().to_string(),
            "{backend}"
        );
        assert!(output.status.success(), "{backend}");
    }
}

#[test]
fn every_regular_file_is_hashed_in_name_order() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name| dir.path().join(name);
    fs::create_dir_all(path("b/deep")).unwrap();
    fs::write(path("c"), "abc").unwrap();
    fs::write(path("b/deep/large"), "a".repeat(1_000_000)).unwrap();
    fs::write(path(".hidden"), "").unwrap();
    std::os::unix::fs::symlink(".", path("loop")).unwrap();
    let expected = format!("{EMPTY}  ./.hidden\n{MILLION_AS}  ./b/deep/large\n{ABC}  ./c\n");
    assert_prints(dir.path(), expected.as_bytes());
}

#[test]
fn an_empty_directory_prints_nothing() {
    assert_prints(tempfile::tempdir().unwrap().path(), b"");
}

#[test]
fn odd_names_are_escaped_as_sha256sum_does() {
    let dir = tempfile::tempdir().unwrap();
    for name in ["a\\b", "c\nd", "e\r", "f *\t"] {
        fs::write(dir.path().join(name), "abc").unwrap();
    }
    let expected =
        format!("\\{ABC}  ./a\\\\b\n\\{ABC}  ./c\\nd\n\\{ABC}  ./e\\r\n{ABC}  ./f *\t\n");
    assert_prints(dir.path(), expected.as_bytes());
}

/// To `sha256sum -c`, a bare `-` means standard input.
#[test]
fn a_file_named_dash_is_printed_as_a_path() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("-"), "abc").unwrap();
    for backend in BACKENDS {
        let output = run(dir.path(), &["-", "--backend", backend]);
        assert_eq!(text(&output.stdout), format!("{ABC}  ./-\n"));
    }
}

/// macOS has no such names.
#[cfg(target_os = "linux")]
#[test]
fn a_name_that_is_not_utf8_is_printed_as_it_is() {
    use std::os::unix::ffi::OsStrExt;
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join(std::ffi::OsStr::from_bytes(b"\xff")), "abc").unwrap();
    assert_prints(dir.path(), &[ABC.as_bytes(), b"  ./\xff\n"].concat());
}

/// Makes a file that even root cannot open: its directory's path is within the limit, and its own
/// is not.
fn bury(dir: &Path, name: &str) {
    let near = dir.join("near");
    fs::create_dir(&near).unwrap();
    fs::write(near.join(name), "").unwrap();
    let mut deep = PathBuf::from(dir);
    while deep.as_os_str().len() < libc::PATH_MAX as usize - 200 {
        deep.push("d".repeat(100));
    }
    fs::create_dir_all(&deep).unwrap();
    fs::rename(near, deep.join("far")).unwrap();
}

#[test]
fn an_unreadable_file_is_named_and_the_rest_still_print() {
    let temp = tempfile::tempdir().unwrap();
    let dir = temp.path().canonicalize().unwrap();
    let name = "unreadable".repeat(25);
    bury(&dir, &name);
    fs::write(dir.join("a"), "abc").unwrap();
    fs::write(dir.join("z"), "").unwrap();
    let root = dir.to_str().unwrap();
    for backend in BACKENDS {
        let output = run(&dir, &[root, "--backend", backend]);
        let errors = text(&output.stderr);
        assert!(
            errors.contains(&format!("{name}: File name too long")),
            "{errors}"
        );
        assert_eq!(errors.lines().count(), 1, "{errors}");
        assert_eq!(
            text(&output.stdout),
            format!("{ABC}  {root}/a\n{EMPTY}  {root}/z\n")
        );
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn bad_arguments_get_one_line_that_names_them() {
    let dir = tempfile::tempdir().unwrap();
    for (args, code, words) in [
        (&["missing"][..], 1, "missing: No such file"),
        (&["a\nb\r"], 1, r"a\nb\r: No such file"),
        (&[".", "--a\nb"], 2, r"--a\nb"),
        (&[], 2, "no directory"),
        (&[".", "--backend", "gpu"], 2, "gpu"),
        (&[".", "second"], 2, "second"),
    ] {
        let output = run(dir.path(), args);
        let errors = text(&output.stderr);
        assert!(errors.contains(words), "{errors}");
        assert_eq!(errors.lines().count(), 1, "{errors}");
        assert_eq!(output.status.code(), Some(code), "{errors}");
    }
}
