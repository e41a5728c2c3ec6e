//! Runs the C library's regular expressions over a folder, and lists the bugs that it finds.
//!
//! `cargo run --example triage [FOLDER]`
//!
//! The first line of each file is a pattern, and the rest is the text to search. Without a folder it
//! makes up 300 files, of which some crash or hang glibc.

use anyhow::{Context as _, Result, bail};
use indicatif::ProgressBar;
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, ptr};

fn search(path: &Path) -> Result<bool> {
    let file = fs::read(path)?;
    let mut parts = file.splitn(2, |&byte| byte == b'\n');
    let mut part = || CString::new(parts.next().unwrap_or_default()).context("not text");
    let (pattern, text) = (part()?, part()?);
    let mut regex = MaybeUninit::uninit();
    let regex = regex.as_mut_ptr();
    // SAFETY: the strings end in a NUL, the buffer is as long as the call is told, and the regex
    // is matched and freed only if it has compiled.
    unsafe {
        let code = libc::regcomp(regex, pattern.as_ptr(), libc::REG_EXTENDED);
        if code != 0 {
            let mut message = [0; 200];
            libc::regerror(code, regex, message.as_mut_ptr(), message.len());
            bail!("{}", CStr::from_ptr(message.as_ptr()).to_string_lossy());
        }
        let found = libc::regexec(regex, text.as_ptr(), 0, ptr::null_mut(), 0) == 0;
        libc::regfree(regex);
        Ok(found)
    }
}

/// What failures with the same cause have in common.
fn signature(error: &TaskError) -> String {
    let message = error.to_string();
    let what = message
        .split_once(": ")
        .map_or(&*message, |(_task, what)| what);
    let backtrace = error
        .backtrace()
        .filter(|_| error.kind() != ErrorKind::Failed);
    // A frame's line is its number, a colon and a name. The lines between say where it is.
    let frames = backtrace.unwrap_or_default().lines().filter_map(|line| {
        let (number, name) = line.trim_start().split_once(": ")?;
        number.parse::<usize>().is_ok().then_some(name)
    });
    let mut names = Vec::from_iter(frames);
    names.dedup();
    // Where in a recursion the stack ends is chance, and so is where in a loop the time does.
    let times = |name: &&str| names.iter().filter(|&other| other == name).count();
    let mut cycle = Vec::from_iter(names.iter().copied().filter(|name| times(name) > 10));
    if !cycle.is_empty() {
        cycle.sort_unstable();
        cycle.dedup();
        names = cycle;
    } else if error.kind() == ErrorKind::TimedOut {
        let ours = names.iter().position(|name| name.starts_with("triage::"));
        names.drain(..ours.unwrap_or(0).saturating_sub(2));
    }
    names
        .iter()
        .take(3)
        .fold(what.to_owned(), |text, name| text + "\n    in " + name)
}

fn make_up_inputs(folder: &Path) -> Result<()> {
    for n in 0..300 {
        let file = match n % 100 {
            13 | 57 => "(".repeat(200_000 + n),
            42 => {
                r"^(a*)(a*)(a*)(a*)(a*)\1\2\3\4\5\1\2\3b?$".to_owned() + "\n" + &"a".repeat(200 + n)
            }
            77 => "(|)(\\1\\1)*\nabc".to_owned(),
            99 => "[a-\nabc".to_owned(),
            _ => format!("^[0-9]*7$\n{n}"),
        };
        fs::write(folder.join(format!("{n:03}.txt")), file)?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let folder = match env::args_os().nth(1) {
        Some(folder) => PathBuf::from(folder),
        None => make_up_inputs(scratch.path()).map(|()| scratch.path().into())?,
    };
    let entries = fs::read_dir(&folder).with_context(|| format!("cannot list {folder:?}"))?;
    let mut files = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    files.retain(|path| path.is_file());
    files.sort();

    let bar = ProgressBar::new(files.len() as u64);
    let (mut matches, mut bugs) = (0, BTreeMap::<_, Vec<_>>::new());
    Processes::new()
        .task_timeout(Duration::from_secs(1))
        .grace(Duration::ZERO)
        .memory_limit(1 << 30)
        .capture_output(200)
        .map_each(
            &files,
            |_, path| search(path),
            |outcome| {
                match outcome.result {
                    Ok(found) => matches += usize::from(found),
                    Err(error) => bugs.entry(signature(&error)).or_default().push(error),
                }
                bar.inc(1);
            },
        );
    bar.finish_and_clear();

    println!("{matches} of {} files match", files.len());
    for (signature, errors) in bugs {
        let first = errors
            .iter()
            .min_by_key(|error| error.index())
            .expect("each has one");
        let name = files[first.index()].file_name().unwrap_or_default();
        println!("\n{} like {name:?}: {signature}", errors.len());
        if let Some(line) = first.output().and_then(|output| output.lines().last()) {
            println!("    last printed {line:?}");
        }
    }
    Ok(())
}
