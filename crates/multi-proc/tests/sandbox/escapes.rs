//! A confined worker's control characters reach no error, log or terminal.

use crate::features::BadInput;
use crate::ways::{Way, call, each_way};
use multi_proc::{Context, PoolBuilder, TaskError};
use multi_testkit::Case;
use nix::unistd::dup2_stdout;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};

const HOSTILE: &str = "a\x1b[2J\u{9b}\r\nb";
const ESCAPED: &str = r"a\u{1b}[2J\u{9b}\r\nb";

pub fn cases() -> Vec<Case> {
    #[allow(unused_mut, reason = "the features add to it")]
    let mut all = each_way![in_errors, on_the_way_to_a_terminal_and_nowhere_else];
    #[cfg(feature = "log")]
    all.extend(each_way![in_records]);
    #[cfg(feature = "tracing")]
    all.extend(each_way![in_events_and_spans]);
    all
}

/// It writes a name that it does not read.
#[derive(Debug, Serialize, Deserialize)]
enum Unknown {
    #[serde(rename(serialize = "a\x1b[2J\u{9b}\r\nb"))]
    Variant,
}

fn errors(builder: PoolBuilder) -> Vec<TaskError> {
    let pool = builder
        .carry_error::<BadInput>()
        .capture_output(1000)
        .build()
        .unwrap();
    let tasks: [fn(&Context, ()) -> anyhow::Result<()>; 5] = [
        |_, ()| anyhow::bail!(HOSTILE),
        |_, ()| Err(anyhow::anyhow!(HOSTILE).context("outer")),
        |_, ()| Err(io::Error::other(HOSTILE).into()),
        |_, ()| Err(BadInput(HOSTILE.into()).into()),
        |_, ()| panic!("{HOSTILE}"),
    ];
    Vec::from_iter(tasks.map(|task| call(&pool, (), task).unwrap_err()))
}

fn in_errors(way: Way) {
    let unknown = way.confined().isolate((), |_, ()| Ok(Unknown::Variant));
    for error in errors(way.confined()).into_iter().chain(unknown.err()) {
        assert!(error.to_string().contains(ESCAPED), "{error:?}");
        let output = error.output().unwrap_or_default().to_owned();
        let own = format!("{output} {error:?}");
        let all = format!("{own} {:?}", anyhow::Error::new(error));
        assert!(!all.contains(['\x1b', '\u{9b}']), "{all:?}");
    }
    assert!(
        errors(way.plain())
            .iter()
            .all(|it| it.to_string().contains(HOSTILE))
    );
}

fn printed(builder: PoolBuilder, (reader, writer): (OwnedFd, OwnedFd)) -> Vec<u8> {
    let before = io::stdout().as_fd().try_clone_to_owned().unwrap();
    dup2_stdout(&writer).unwrap();
    let result = builder.isolate((), |_, ()| {
        Ok(io::stdout().write_all(b"\xc3\xa9\t\x1b[2J\x9b\n")?)
    });
    dup2_stdout(before).unwrap();
    result.unwrap();
    let mut line = Vec::new();
    BufReader::new(File::from(reader))
        .read_until(b'\n', &mut line)
        .unwrap();
    line.trim_ascii_end().into()
}

fn on_the_way_to_a_terminal_and_nowhere_else(way: Way) {
    let terminal = || {
        nix::pty::openpty(None, None)
            .map(|it| (it.master, it.slave))
            .unwrap()
    };
    let pipe = io::pipe().map(|it| (it.0.into(), it.1.into())).unwrap();
    assert_eq!(
        printed(way.confined(), terminal()),
        "é\t\\u{1b}[2J\\x9b".as_bytes()
    );
    assert_eq!(printed(way.confined(), pipe), b"\xc3\xa9\t\x1b[2J\x9b");
    assert_eq!(printed(way.plain(), terminal()), b"\xc3\xa9\t\x1b[2J\x9b");
}

#[cfg(feature = "log")]
fn in_records(way: Way) {
    use std::sync::Mutex;
    struct Keeper(Mutex<Vec<String>>);
    impl log::Log for Keeper {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, record: &log::Record<'_>) {
            if let Some(value) = record.key_values().get("key".into()) {
                (self.0.lock().unwrap()).push(format!(
                    "{} {} {value}",
                    record.target(),
                    record.args()
                ));
            }
        }
        fn flush(&self) {}
    }
    static KEEPER: Keeper = Keeper(Mutex::new(Vec::new()));
    log::set_logger(&KEEPER).unwrap();
    log::set_max_level(log::LevelFilter::Info);
    for (builder, text) in [(way.confined(), ESCAPED), (way.plain(), HOSTILE)] {
        let pool = builder.build().unwrap();
        // Together they go round the log's ring several times.
        for _ in 0..3 {
            let logged = call(&pool, (), |_, ()| {
                (0..500).for_each(|_| log::info!(target: HOSTILE, key = HOSTILE; "{HOSTILE}"));
                Ok(())
            });
            logged.unwrap();
            let kept = std::mem::take(&mut *KEEPER.0.lock().unwrap());
            assert_eq!(kept, vec![[text; 3].join(" "); 500]);
        }
    }
}

#[cfg(feature = "tracing")]
fn in_events_and_spans(way: Way) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let writer = std::sync::Mutex::new(file.reopen().unwrap());
    let subscriber = tracing_subscriber::fmt()
        .with_writer(writer)
        .with_ansi(false)
        .finish();
    tracing::subscriber::set_global_default(subscriber).unwrap();
    let traced = way.confined().isolate((), |_, ()| {
        let span = tracing::info_span!(HOSTILE, early = %HOSTILE, late = tracing::field::Empty);
        span.record("late", tracing::field::display(HOSTILE));
        span.in_scope(|| tracing::info!(field = %HOSTILE, "{HOSTILE}"));
        Ok(())
    });
    traced.unwrap();
    let text = io::read_to_string(&mut file).unwrap();
    assert_eq!(
        (text.matches(ESCAPED).count(), text.lines().count()),
        (5, 1),
        "{text:?}"
    );
}
