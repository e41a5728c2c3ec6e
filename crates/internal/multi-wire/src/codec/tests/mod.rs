//! What the codec carries, and what it refuses.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::net::IpAddr;

use serde::{Deserialize, Serialize, Serializer};
use serde_bytes::ByteBuf;
use serde_json::json;

use super::*;

mod depth;
mod json;
mod long;
mod shapes;
mod std_types;
mod untagged;

fn bytes_of<T: Serialize>(value: &T) -> Result<Vec<u8>, CodecError> {
    let mut bytes = Vec::new();
    encode(value, &mut bytes, usize::MAX).map(|()| bytes)
}

fn round_trip<T: Serialize + DeserializeOwned>(value: &T) -> Result<T, CodecError> {
    decode(&bytes_of(value)?)
}

#[track_caller]
fn assert_carried<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(round_trip(&value), Ok(value));
}

/// The error must name the type and `cause`.
#[track_caller]
fn assert_refused<T: Serialize + DeserializeOwned + Debug>(value: &T, cause: &str) {
    let message = round_trip(value).unwrap_err().to_string();
    for part in [std::any::type_name::<T>(), cause] {
        assert!(message.contains(part), "no `{part}` in: {message}");
    }
}

/// Encodes `value` as a caller does, into its body and its bulk.
fn apart<T: Serialize>(value: &T) -> (Vec<u8>, Vec<u8>) {
    let (mut body, mut bulk) = (Vec::new(), Vec::new());
    let keep = |bytes: &[u8], _| multi_runtime::try_extend(&mut bulk, bytes);
    encode_apart(value, &mut body, usize::MAX, keep).unwrap();
    (body, bulk)
}

/// Serde reads it into its buffer first, as it does for `tag` and `flatten`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Buffered<T> {
    Only(T),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Either<A, B> {
    First(A),
    Second(B),
}

use Either::{First, Second};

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
fn what_json_loses_is_kept() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct On;
    let options = || {
        (
            Some(None::<u8>),
            Some(()),
            Some(json!(null)),
            Some(Some(On)),
        )
    };
    let keys = || BTreeMap::from([((1u8, Some('a')), 2u8), ((3, None), 4)]);
    assert_carried((options(), keys()));
    assert_carried(Buffered::Only((options(), keys())));
    assert_carried((u128::MAX, i128::MIN, i64::MIN, -129i16, 1u128));
    for bits in [f64::NAN.to_bits() | 5, (-0.0f64).to_bits(), 0x7ff << 52] {
        let number = f64::from_bits(bits);
        assert_eq!(round_trip(&number).unwrap().to_bits(), bits);
        let Buffered::Only(back) = round_trip(&Buffered::Only(number)).unwrap();
        assert_eq!(back.to_bits(), bits);
    }
}

#[test]
fn after_its_tag_a_number_is_written_as_postcard_writes_it() {
    for number in (0..64).flat_map(|bit| [1 << bit, u64::MAX >> bit]) {
        let bytes = bytes_of(&number).unwrap();
        assert_eq!(bytes[1..], postcard::to_stdvec(&number).unwrap());
        let mut short = [0; SHORT];
        assert_eq!(
            encode_short(&number, &mut short, 100),
            Ok(Some(bytes.len()))
        );
        assert!(short.starts_with(&bytes));
        assert_carried((number, 0xff_u8));
    }
}

/// A struct whose fields have these names.
struct Named(Vec<&'static str>);

impl Serialize for Named {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = serializer.serialize_struct("Named", self.0.len())?;
        for name in &self.0 {
            fields.serialize_field(name, &name.len())?;
        }
        fields.end()
    }
}

#[test]
fn a_name_is_written_once_unless_it_is_long() {
    let row = || {
        let names = (0..200).map(|n| format!("field {n};"));
        let names = names.chain(["s".repeat(64), "l".repeat(65)]);
        Named(names.map(|name| &*name.leak()).collect())
    };
    let rows = [row(), row(), row()];
    let bytes = bytes_of(&rows).unwrap();
    let times = |name: &str| {
        let windows = bytes.windows(name.len());
        windows.filter(|it| *it == name.as_bytes()).count()
    };
    let counts = Vec::from_iter(rows[0].0.iter().map(|name| times(name)));
    assert_eq!(counts, [vec![1; 201], vec![3]].concat());

    let expected = BTreeMap::from_iter(rows[0].0.iter().map(|it| (it.to_string(), it.len())));
    assert_eq!(decode(&bytes), Ok(vec![expected; 3]));
}

#[test]
fn a_type_that_reads_too_little_is_an_error() {
    let error = decode::<(u8, u8)>(&bytes_of(&(1u8, 2u8, 3u8)).unwrap()).unwrap_err();
    assert!(error.to_string().contains("reads less"), "{error}");
    assert!(decode::<u8>(&[bytes_of(&1u8).unwrap(), vec![0]].concat()).is_err());
}

#[test]
fn a_type_that_reads_nothing_does_not_hold_up_its_sequence() {
    #[derive(Debug, PartialEq, Serialize)]
    struct Marker;
    impl<'de> Deserialize<'de> for Marker {
        fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
            Ok(Self)
        }
    }
    assert_carried((vec![Marker, Marker], 7u8));
}

#[test]
fn the_limit_is_exact_and_an_error_appends_nothing() {
    let mut out = vec![9];
    assert!(is_too_large(&encode("four", &mut out, 4).unwrap_err()));
    assert_eq!(out, [9]);
    encode("four", &mut out, 5).unwrap();
    assert_eq!((out[0], decode(&out[1..])), (9, Ok("four".to_owned())));
}

#[test]
fn a_serialize_that_ignores_the_limit_sends_no_shorter_value() {
    struct Careless;
    impl Serialize for Careless {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            use serde::ser::SerializeSeq;
            let mut seq = serializer.serialize_seq(None)?;
            let _ = seq.serialize_element(&"a".repeat(1000));
            seq.end()
        }
    }
    let error = encode(&Careless, &mut Vec::new(), 100).unwrap_err();
    assert!(is_too_large(&error));
    assert_eq!(encode_short(&Careless, &mut [0; SHORT], 100), Ok(None));
}

#[test]
fn only_the_first_long_string_is_kept_apart() {
    let value = ("short".to_owned(), "a".repeat(BULK), "b".repeat(BULK));
    let (body, bulk) = apart(&value);
    assert!(bulk == value.1.as_bytes());
    assert_eq!(encoded_len(&value), Ok(body.len() + bulk.len() - UNCOUNTED));
    assert!(decode_apart(&body, bulk) == Ok(value));
}

#[test]
fn a_bulk_that_does_not_belong_is_an_error() {
    let (text, _) = apart(&"a".repeat(BULK));
    let (floats, _) = apart(&vec![0.5f64; BULK]);
    for len in [0, 1, BULK - 1] {
        assert!(decode_apart::<String>(&text, vec![1_u8; len]).is_err());
    }
    assert!(decode_apart::<String>(&text, vec![0xff_u8; BULK]).is_err());
    assert!(decode_apart::<Vec<f64>>(&floats, vec![1_u8; BULK + 1]).is_err());
    assert!(decode_apart::<u8>(&bytes_of(&1u8).unwrap(), vec![1_u8; BULK]).is_err());
}
