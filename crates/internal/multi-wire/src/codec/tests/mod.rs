//! What the codec carries, and what it refuses.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::net::IpAddr;

use serde::{Deserialize, Serialize, Serializer};
use serde_bytes::ByteBuf;
use serde_json::json;

use super::depth::MAX_DEPTH;
use super::*;

mod depth;
#[cfg(feature = "self-describing")]
mod described;
mod hostile;
mod long;
mod shapes;

fn bytes_of<T: Serialize>(value: &T) -> Result<Vec<u8>, CodecError> {
    let mut bytes = Vec::new();
    encode(value, &mut bytes, usize::MAX).map(|()| bytes)
}

fn round_trip<T: Serialize + DeserializeOwned>(value: &T) -> Result<T, CodecError> {
    decode(&bytes_of(value)?)
}

#[track_caller]
fn assert_carried<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(
        encoded_len(&value),
        bytes_of(&value).map(|it| it.len() - TRAILER)
    );
    assert_eq!(round_trip(&value), Ok(value));
}

/// The error must name the type, `cause` and the remedy.
#[track_caller]
fn assert_refused<T: Serialize + DeserializeOwned + Debug>(value: &T, cause: &str) {
    let message = round_trip(value).unwrap_err().to_string();
    for part in [std::any::type_name::<T>(), cause, "SelfDescribing"] {
        assert!(message.contains(part), "no `{part}` in: {message}");
    }
}

/// As [`assert_refused`], and the remedy must work.
#[track_caller]
fn assert_needs_wrapper<T>(value: T, cause: &str)
where
    T: Serialize + DeserializeOwned + PartialEq + Debug,
{
    assert_refused(&value, cause);
    #[cfg(feature = "self-describing")]
    assert_carried((1u8, SelfDescribing(value), 2u8));
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Dot,
    Circle(f64),
    Line(i32, i32),
    Group { name: String, parts: Vec<Shape> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    #[serde(alias = "key")]
    id: u128,
    mark: Option<char>,
    units: Vec<()>,
    blob: ByteBuf,
    shapes: BTreeMap<i64, Shape>,
    #[serde(skip)]
    cache: u8,
}

fn record(rng: &mut fastrand::Rng) -> Record {
    fn shape(rng: &mut fastrand::Rng) -> Shape {
        match rng.u8(..4) {
            0 => Shape::Dot,
            1 => Shape::Circle(rng.f64()),
            2 => Shape::Line(rng.i32(..), rng.i32(..)),
            _ => Shape::Group {
                name: (0..rng.u8(..5)).map(|_| rng.char(..)).collect(),
                parts: (0..rng.u8(..3)).map(|_| shape(rng)).collect(),
            },
        }
    }
    Record {
        id: rng.u128(..),
        mark: rng.bool().then(|| rng.char(..)),
        units: vec![(); rng.usize(..4)],
        blob: ByteBuf::from(vec![rng.u8(..); rng.usize(..9)]),
        shapes: (0..rng.u8(..4))
            .map(|_| (rng.i64(..), shape(rng)))
            .collect(),
        cache: 0,
    }
}

#[test]
fn ordinary_values_come_back_equal() {
    (0..500).for_each(|seed| assert_carried(record(&mut fastrand::Rng::with_seed(seed))));
    assert_carried(());
    assert_carried((i128::MIN, u64::MAX, Some(None::<u8>), [1u16; 3]));
    assert_carried(Ok::<IpAddr, String>([127, 0, 0, 1].into()));
    assert_carried(std::time::Duration::MAX);
    assert_carried(
        (0..50)
            .map(|n| (n, Shape::Line(n, n)))
            .collect::<HashMap<_, _>>(),
    );
}

#[test]
fn a_number_of_any_length_is_written_as_postcard_writes_it() {
    for number in (0..64).flat_map(|bit| [1 << bit, u64::MAX >> bit]) {
        let bytes = bytes_of(&number).unwrap();
        assert_eq!(
            bytes[..bytes.len() - TRAILER],
            postcard::to_stdvec(&number).unwrap()
        );
        assert_carried((number, 0xff_u8));
    }
    for too_long in [[0xff, 2], [0xff, 0x81]] {
        assert!(varint::read(&mut &[&[0xff; 8][..], &too_long].concat()[..]).is_err());
    }
}

#[test]
fn flatten_needs_the_wrapper() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, IpAddr>,
    }
    let rest = [("home".to_owned(), [127, 0, 0, 1].into())].into();
    assert_needs_wrapper(Flat { rest }, "flatten");
}

#[test]
fn a_sequence_of_unknown_length_needs_the_wrapper() {
    fn filtered<S: Serializer>(all: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(all.iter().filter(|&&it| it > 0))
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Lazy(#[serde(serialize_with = "filtered")] Vec<u8>);
    assert_needs_wrapper(Lazy(vec![1, 2]), "unknown length");
}

#[test]
fn untagged_and_tagged_enums_and_json_values_need_the_wrapper() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u32),
        Text(String),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Internal {
        Move { x: u8 },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type", content = "data")]
    enum Adjacent {
        Move { x: u8 },
    }
    assert_needs_wrapper(Untagged::Number(1), "untagged");
    assert_needs_wrapper(Untagged::Text("a".into()), "untagged");
    assert_needs_wrapper(Internal::Move { x: 1 }, "tag");
    assert_needs_wrapper(Adjacent::Move { x: 1 }, "tag");
    assert_needs_wrapper(json!({"a": [1, -2, 0.5, null, "b"]}), "serde_json::Value");
}

#[test]
fn a_field_that_is_left_out_needs_the_wrapper() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        first: Option<u8>,
        second: u8,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Pair(
        u8,
        #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
    );
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct OneWay {
        #[serde(default, skip_serializing)]
        first: u8,
        #[serde(skip_deserializing)]
        second: u8,
        #[serde(skip_deserializing)]
        third: u8,
    }
    let sparse = |first| Sparse { first, second: 0 };
    assert_carried(sparse(Some(1)));
    assert_needs_wrapper(sparse(None), "`first`");
    assert_needs_wrapper((Pair(1, None), 0u8), "skip_serializing_if");
    let (first, second, third) = (0, 0, 0);
    assert_needs_wrapper(
        OneWay {
            first,
            second,
            third,
        },
        "skip_deserializing",
    );
}

#[test]
fn a_skipped_variant_never_turns_into_another() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Level {
        Low,
        #[serde(skip)]
        Hidden,
        Mid,
        Top,
    }
    assert_carried(Level::Low);
    assert_needs_wrapper(Level::Mid, "#[serde(skip)]");
    assert_needs_wrapper(Level::Top, "#[serde(skip)]");
    assert!(round_trip(&Level::Hidden).is_err());
}

#[test]
fn bytes_left_over_are_an_error() {
    let error = decode::<u8>(&[1, 2, 3, 0, 0]).unwrap_err();
    assert!(error.to_string().contains("2 byte(s) were left over"));
}

#[test]
fn the_limit_is_exact_and_an_error_appends_nothing() {
    let mut out = vec![9];
    assert!(encode("four", &mut out, 4).unwrap_err().is_too_large());
    assert_eq!(out, [9]);
    encode("four", &mut out, 5).unwrap();
    assert_eq!(&out[..out.len() - TRAILER], b"\x09\x04four");
}

#[test]
fn only_the_first_long_string_is_kept_apart() {
    let value = ("short".to_owned(), "a".repeat(BULK), "b".repeat(BULK));
    let (mut body, mut bulk) = (Vec::new(), Vec::new());
    let mut keep = |bytes: &[u8]| bulk.extend_from_slice(bytes);
    encode_apart(&value, &mut body, usize::MAX, Some(&mut keep)).unwrap();
    assert!(bulk == value.1.as_bytes());
    assert!(decode_apart::<(String, String, String)>(&body, Some(vec![b'a'])).is_err());
    assert!(decode_apart(&body, Some(bulk)) == Ok(value));
}

#[test]
fn nesting_is_bounded_both_ways() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(transparent)]
    struct Chain(Option<Box<Chain>>);
    let chain = |len| (0..len).fold(Chain(None), |rest, _| Chain(Some(Box::new(rest))));
    assert_carried(chain(MAX_DEPTH));
    let too_deep = |error: CodecError| error.to_string().contains("levels deep");
    assert!(bytes_of(&chain(MAX_DEPTH + 1)).is_err_and(too_deep));
    assert!(decode::<Chain>(&vec![1; 1 << 20]).is_err_and(too_deep));
}
