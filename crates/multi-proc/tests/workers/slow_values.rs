//! A task whose value takes too long to encode is killed, although bytes keep arriving.

use crate::support::BRIEF;
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_testkit::{Case, cases, scaled};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

const DEADLINE: Duration = Duration::from_millis(200);
const PAUSE: Duration = Duration::from_millis(10);
/// The pauses add up to four seconds. The kill is due a second after the grace at the latest.
const PIECES: usize = 400;

/// Writes a piece after each pause. It creates the file `finished` if it is not killed first.
#[derive(Debug, Deserialize)]
#[serde(from = "Vec<ByteBuf>")]
struct SlowValue {
    finished: PathBuf,
}

impl Serialize for SlowValue {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let piece = vec![1; 64 << 10];
        let mut pieces = out.serialize_seq(Some(PIECES))?;
        for _ in 0..PIECES {
            thread::sleep(scaled(PAUSE));
            pieces.serialize_element(Bytes::new(&piece))?;
        }
        fs::write(&self.finished, "").unwrap();
        pieces.end()
    }
}

impl From<Vec<ByteBuf>> for SlowValue {
    fn from(_: Vec<ByteBuf>) -> Self {
        let finished = PathBuf::new();
        Self { finished }
    }
}

fn slow_value(_: &Context, finished: PathBuf) -> anyhow::Result<SlowValue> {
    Ok(SlowValue { finished })
}

#[track_caller]
fn assert_killed(run: impl FnOnce(PathBuf) -> Result<SlowValue, TaskError>) {
    let dir = tempfile::tempdir().unwrap();
    let finished = dir.path().join("finished");
    let result = run(finished.clone());
    assert!(!finished.exists(), "the whole value was encoded");
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
}

fn it_is_killed_after_its_own_deadline(way: Way) {
    let way = way.task_timeout(DEADLINE).grace(BRIEF);
    assert_killed(|finished| {
        let [result] = way.run([finished], slow_value);
        result
    });
}

fn a_fork_of_a_worker_is_killed_after_its_callers_deadline() {
    let builder = Pool::builder().workers(1).grace(BRIEF);
    let pool = builder.fork_each_call().build().unwrap();
    let ctx = Context::new().with_timeout(DEADLINE);
    assert_killed(|finished| pool.call(&ctx, finished, slow_value));
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![it_is_killed_after_its_own_deadline];
    all.extend(cases![
        a_fork_of_a_worker_is_killed_after_its_callers_deadline
    ]);
    all
}
