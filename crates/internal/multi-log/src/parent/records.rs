//! Giving a worker's record to the program's logger.

use crate::entry::{Site, Value};
use crate::filter::Level;
use log::{Metadata, Record, kv};

/// `None` if the program's level filters it out, which the macros would have seen to.
fn metadata(level: Level, target: &str) -> Option<Metadata<'_>> {
    let level = log::Level::iter().nth(usize::from(level).checked_sub(1)?)?;
    (level <= log::max_level()).then(|| Metadata::builder().level(level).target(target).build())
}

pub(super) fn is_wanted(level: Level, target: &str) -> bool {
    metadata(level, target).is_some_and(|it| log::logger().enabled(&it))
}

pub(super) fn emit(site: &Site<'_>, message: &str, pairs: &[(String, Value)]) {
    let Some(metadata) = metadata(site.level, site.target) else {
        return;
    };
    let pairs = Vec::from_iter(
        pairs
            .iter()
            .map(|(key, value)| (key.as_str(), to_kv(value))),
    );
    log::logger().log(
        &Record::builder()
            .metadata(metadata)
            .module_path(site.module)
            .file(site.file)
            .line(site.line)
            .key_values(&pairs.as_slice())
            .args(format_args!("{message}"))
            .build(),
    );
}

fn to_kv(value: &Value) -> kv::Value<'_> {
    match value {
        Value::Bool(it) => it.into(),
        Value::I64(it) => it.into(),
        Value::U64(it) => it.into(),
        Value::I128(it) => it.into(),
        Value::U128(it) => it.into(),
        Value::F64(it) => it.into(),
        Value::Str(text) => text.as_str().into(),
        Value::Printed(text) => kv::Value::from_display(text),
        Value::Bytes(_) | Value::Error(_) => kv::Value::null(),
    }
}
