//! The forwarder for `log`.

use super::channel;
use crate::entry::{Entry, Site, Subject, Value};
use crate::filter::Level;
use log::kv::{self, Key, VisitSource, VisitValue};
use log::{LevelFilter, Log, Metadata, Record};
use multi_os::clock::{self, MILLISECOND, NEVER};
use multi_runtime::{Lock, PerProcess};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// `log` does not tell when a logger changes its mind about a target. So a job that starts this long
/// after an answer asks again.
const ANSWERS_LAST: u64 = 1000 * MILLISECOND;
/// Targets may be made up at run time, without end.
const MOST_TARGETS: usize = 4096;

static IS_SET: AtomicBool = AtomicBool::new(false);
/// For each target and level, whether the program's logger takes such a record.
static ANSWERS: PerProcess<Lock<BTreeMap<String, [Option<bool>; 5]>>> = PerProcess::new();
static FORGET_AT: AtomicU64 = AtomicU64::new(NEVER);

/// It says whether the worker's logger is the forwarder.
pub(super) fn follow(level: Level) -> bool {
    if level > 0 && !IS_SET.load(Relaxed) {
        IS_SET.store(log::set_logger(&Forwarder).is_ok(), Relaxed);
    }
    let is_set = IS_SET.load(Relaxed);
    if is_set {
        forget_answers();
        log::set_max_level(
            LevelFilter::iter()
                .nth(level.into())
                .unwrap_or(LevelFilter::Trace),
        );
    }
    is_set
}

#[inline]
pub(super) fn forget_old_answers() {
    let forget_at = FORGET_AT.load(Relaxed);
    if forget_at != NEVER && forget_at <= clock::recently() {
        forget_answers();
    }
}

fn forget_answers() {
    FORGET_AT.store(NEVER, Relaxed);
    ANSWERS.get().lock().clear();
}

struct Forwarder;

impl Log for Forwarder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let (target, level) = (metadata.target(), metadata.level() as Level);
        let at = usize::from(level) - 1;
        if let Some(answer) = ANSWERS.get().lock().get(target).and_then(|it| it[at]) {
            return answer;
        }
        let Some(answer) = channel::ask(Subject::Target(level, target)) else {
            return true;
        };
        let mut answers = ANSWERS.get().lock();
        if answers.len() == MOST_TARGETS {
            answers.clear();
        }
        answers.entry(target.to_owned()).or_default()[at] = Some(answer);
        FORGET_AT.fetch_min(clock::recently() + ANSWERS_LAST, Relaxed);
        answer
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let site = Site {
            level: record.level() as Level,
            target: record.target(),
            module: record.module_path(),
            file: record.file(),
            line: record.line(),
        };
        let mut pairs = Pairs(Vec::new());
        let _ = record.key_values().visit(&mut pairs);
        channel::send(Entry::Record {
            site,
            message: super::printed(*record.args()),
            pairs: pairs.0,
        });
    }

    fn flush(&self) {
        channel::send(Entry::Flush);
    }
}

struct Pairs(Vec<(String, Value)>);

impl<'a> VisitSource<'a> for Pairs {
    fn visit_pair(&mut self, key: Key<'a>, value: kv::Value<'a>) -> Result<(), kv::Error> {
        value.visit(Pair(key.as_str(), self))
    }
}

struct Pair<'a>(&'a str, &'a mut Pairs);

impl Pair<'_> {
    fn add(&mut self, value: Value) -> Result<(), kv::Error> {
        self.1.0.push((self.0.to_owned(), value));
        Ok(())
    }
}

impl VisitValue<'_> for Pair<'_> {
    fn visit_any(&mut self, value: kv::Value<'_>) -> Result<(), kv::Error> {
        self.add(Value::Printed(super::printed(format_args!("{value}"))))
    }

    fn visit_bool(&mut self, value: bool) -> Result<(), kv::Error> {
        self.add(Value::Bool(value))
    }

    fn visit_i64(&mut self, value: i64) -> Result<(), kv::Error> {
        self.add(Value::I64(value))
    }

    fn visit_u64(&mut self, value: u64) -> Result<(), kv::Error> {
        self.add(Value::U64(value))
    }

    fn visit_i128(&mut self, value: i128) -> Result<(), kv::Error> {
        self.add(Value::I128(value))
    }

    fn visit_u128(&mut self, value: u128) -> Result<(), kv::Error> {
        self.add(Value::U128(value))
    }

    fn visit_f64(&mut self, value: f64) -> Result<(), kv::Error> {
        self.add(Value::F64(value))
    }

    fn visit_str(&mut self, value: &str) -> Result<(), kv::Error> {
        self.add(Value::Str(value.to_owned()))
    }
}
