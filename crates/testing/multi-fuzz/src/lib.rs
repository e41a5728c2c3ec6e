//! Feeds the decoders of values and of errors bytes that no encoder wrote, as a hostile worker may.
//!
//! They must give an error or a value: never a panic, a stack overflow, or an allocation out of
//! proportion to the input. The tests here use seeded random bytes, and `.ci/slow fuzz` uses libFuzzer.

mod allocator;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use multi_link::relay;
use multi_wire::codec::{self, BULK};
use multi_wire::{Descriptor, SharedBytes, attach};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use serde_json::{Value, json};

/// The most memory for each byte of a message. A JSON map of one entry takes 160 for each of its own.
const MOST_PER_BYTE: usize = 1024;
const ALLOWANCE: usize = 16 << 10;

/// A type that reads most of serde's data model.
#[derive(Serialize, Deserialize)]
enum Typed {
    Unit,
    Numbers(bool, u8, i16, u64, i128, f32, f64, char),
    Text(String, ByteBuf),
    Slices(Vec<u8>, Vec<f32>, Vec<f64>, Vec<Option<Id>>),
    Std(PathBuf, Option<SystemTime>, Born),
    Map(BTreeMap<Id, Typed>),
    List(Vec<Typed>),
    Struct {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        next: Option<Option<Box<Typed>>>,
        #[serde(skip_deserializing)]
        ignored: Vec<u16>,
    },
    Tagged(Tagged),
    Json(Value),
    Shared(SharedBytes, Option<Descriptor>),
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Id(u32);

#[derive(Serialize, Deserialize)]
struct Born(SystemTime);

/// A type that serde reads through its buffer.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Leaf {
        value: Either,
        #[serde(flatten)]
        rest: HashMap<String, Option<u8>>,
    },
    Node {
        children: Vec<Tagged>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Either {
    Number(u32),
    Wide(u64),
    Text(String),
    Bytes(ByteBuf),
    Keys(BTreeMap<i8, ()>),
}

/// A type that can wrap itself without reading a byte.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct Chain(Option<Box<Chain>>);

/// Decodes `bytes` as several types, and as an error.
///
/// # Panics
///
/// If a decoder does, or takes too much memory.
pub fn feed(bytes: &[u8]) {
    decode_as::<Typed>(bytes, 0);
    decode_as::<Typed>(bytes, BULK);
    decode_as::<Tagged>(bytes, 0);
    decode_as::<Value>(bytes, 0);
    decode_as::<Vec<Vec<()>>>(bytes, 0);
    decode_as::<HashMap<String, Vec<u64>>>(bytes, 0);
    decode_as::<(u8, Vec<Chain>)>(bytes, 0);
    let printers = relay::Printers {
        backtrace: |_| None,
        crash_site: |_| None,
    };
    let options = multi_link::Options {
        confinement: Some(Default::default()),
        ..Default::default()
    };
    assert_in_proportion("an error", bytes.len(), || {
        drop(relay::read_error(bytes, &options, printers).map(|it| it.to_string()));
        drop(relay::read_failure(bytes, &options, printers).map(|it| it.to_string()));
    });
}

fn decode_as<T: Serialize + DeserializeOwned>(body: &[u8], bulk_len: usize) {
    let bulk = vec![b'a'; bulk_len];
    assert_in_proportion(std::any::type_name::<T>(), body.len() + bulk_len, || {
        drop(attach::provide(&[], || {
            codec::decode_apart::<T>(body, bulk)
        }));
    });
}

fn assert_in_proportion(what: &str, len: usize, decode: impl FnOnce()) {
    let peak = allocator::peak_of(decode);
    assert!(
        peak <= ALLOWANCE + MOST_PER_BYTE * len,
        "{len} bytes took {peak} as {what}"
    );
}

/// Messages that an encoder did write, for damage to start from.
///
/// # Panics
///
/// If one cannot be encoded.
#[must_use]
pub fn sound_messages() -> Vec<Vec<u8>> {
    let early = UNIX_EPOCH - Duration::from_millis(1500);
    let leaf = |value| Tagged::Leaf {
        value,
        rest: [("a".to_owned(), Some(1))].into(),
    };
    let children = vec![
        leaf(Either::Wide(u64::MAX)),
        leaf(Either::Bytes(ByteBuf::from("hi"))),
    ];
    let document = json!({"a": [1, -2, 0.5, null, "b"], "c": {"d": true}});
    let values = [
        Typed::Numbers(true, 1, -2, u64::MAX, i128::MIN, 0.5, -0.25, 'é'),
        Typed::Text("text".into(), ByteBuf::from([0xff, 0])),
        Typed::Text("a".repeat(BULK), ByteBuf::new()),
        Typed::Slices(vec![1], vec![2.0], vec![3.0], vec![None, Some(Id(4))]),
        Typed::Slices(vec![], vec![], vec![0.0; BULK / 8], vec![]),
        Typed::Std(OsStr::from_bytes(b"\xff").into(), Some(early), Born(early)),
        Typed::Map([(Id(1), Typed::List(vec![Typed::Unit, Typed::Unit]))].into()),
        Typed::Struct {
            next: Some(None),
            ignored: vec![1, 2],
        },
        Typed::Tagged(Tagged::Node { children }),
        Typed::Json(document.clone()),
        Typed::Shared(SharedBytes::from_slice(b"shared").unwrap(), None),
    ];
    let mut messages = Vec::from(values.map(|value| body_of(&value)));
    messages.push(body_of(&document));
    messages.push(body_of(&leaf(Either::Keys([(-1, ())].into()))));
    messages.push(body_of(&(1_u8, [Chain(Some(Box::new(Chain(None))))])));
    let mut error = Vec::new();
    let cause = anyhow::Error::new(std::io::Error::from_raw_os_error(2));
    relay::write_error(&mut error, &cause.context("opening"), &[], usize::MAX);
    messages.push(error);
    messages
}

fn body_of(value: &impl Serialize) -> Vec<u8> {
    let mut body = Vec::new();
    codec::encode_apart(value, &mut body, usize::MAX, |_, _| Ok(())).unwrap();
    body
}
