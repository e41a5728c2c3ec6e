//! Each of serde's attributes, on every way across.

use super::assert_all_arrive;
use crate::way::{Way, each_way};
use multi_testkit::Case;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Gives each item the derives that a value needs.
macro_rules! values {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

values! {
    #[serde(rename = "Other", rename_all = "camelCase", deny_unknown_fields)]
    #[serde(expecting = "names", crate = "serde")]
    struct Renamed {
        #[serde(rename = "class")]
        kind: u8,
        #[serde(rename(serialize = "old"), alias = "old")]
        user_id: u8,
        last_seen: u8,
    }

    #[serde(rename_all = "kebab-case", rename_all_fields = "UPPERCASE")]
    enum External {
        #[serde(alias = "zero")]
        FirstOne,
        #[serde(skip)]
        _Hidden,
        #[serde(skip_serializing)]
        _OnlyRead,
        #[serde(skip_deserializing)]
        _OnlyWritten,
        Newtype(u8),
        Tuple(u8, i8),
        Struct { an_id: u8 },
        #[serde(with = "as_text")]
        Text(u8),
        #[serde(untagged)]
        Anything(f64),
    }

    #[serde(tag = "type")]
    enum Internal {
        Unit,
        Newtype(Renamed),
        Struct { at: IpAddr, by_id: BTreeMap<u32, Option<Option<u8>>> },
        #[serde(other)]
        Unknown,
    }

    #[serde(tag = "type")]
    struct TaggedStruct {
        id: u8,
    }

    #[serde(tag = "t", content = "c")]
    enum Adjacent {
        Unit,
        Newtype(u128),
        Tuple(u8, String),
        Struct { id: u8 },
    }

    #[serde(untagged)]
    enum Untagged {
        Null,
        Number(u32),
        Text(String),
        Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
        Pair(bool, bool),
        Struct { inner: External },
    }

    struct Flattened {
        id: u8,
        #[serde(flatten)]
        page: Option<Page>,
        #[serde(flatten)]
        rest: BTreeMap<String, Value>,
    }

    struct Page {
        page: u32,
    }

    enum Plain {
        Struct { id: u8 },
    }

    struct FlattenedEnums {
        #[serde(flatten)]
        external: Plain,
        #[serde(flatten)]
        internal: Internal,
    }

    #[derive(Default)]
    #[serde(default)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        first: Option<u8>,
        #[serde(skip)]
        cache: u8,
        #[serde(default = "seven", skip_serializing_if = "is_seven")]
        second: u8,
    }

    struct SparseTuple(u8, #[serde(default, skip_serializing_if = "Vec::is_empty")] Vec<u8>);

    #[serde(transparent)]
    struct Transparent {
        inner: Vec<f32>,
    }

    #[serde(from = "Vec<i64>", into = "Vec<u32>")]
    struct Converted(Vec<u32>);

    #[serde(try_from = "i64")]
    struct Port(u16);

    struct With {
        #[serde(with = "as_text")]
        both: u8,
        #[serde(serialize_with = "as_text::serialize", deserialize_with = "as_text::deserialize")]
        each: u8,
        #[serde(with = "Span")]
        remote: std::ops::RangeInclusive<u8>,
        #[serde(serialize_with = "filtered")]
        lazy: Vec<u8>,
    }

    #[serde(bound(serialize = "T: Serialize", deserialize = "T: Deserialize<'de>"))]
    struct Bound<T>(T);

    enum Sample {
        Renamed(Renamed),
        External(External),
        Internal(Internal),
        TaggedStruct(TaggedStruct),
        Adjacent(Adjacent),
        Untagged(Untagged),
        Flattened(Flattened),
        FlattenedEnums(FlattenedEnums),
        Sparse(Sparse),
        SparseTuple(SparseTuple),
        Transparent(Transparent),
        Converted(Converted),
        Port(Port),
        With(With),
        Bound(Bound<u8>),
        Json(Value),
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "std::ops::RangeInclusive<u8>")]
struct Span {
    #[serde(getter = "std::ops::RangeInclusive::start")]
    start: u8,
    #[serde(getter = "std::ops::RangeInclusive::end")]
    end: u8,
}

impl From<Span> for std::ops::RangeInclusive<u8> {
    fn from(span: Span) -> Self {
        span.start..=span.end
    }
}

impl From<Vec<i64>> for Converted {
    fn from(numbers: Vec<i64>) -> Self {
        Self(numbers.into_iter().map(|it| it as u32).collect())
    }
}

impl From<Converted> for Vec<u32> {
    fn from(numbers: Converted) -> Self {
        numbers.0
    }
}

impl TryFrom<i64> for Port {
    type Error = std::num::TryFromIntError;

    fn try_from(number: i64) -> Result<Self, Self::Error> {
        number.try_into().map(Self)
    }
}

mod as_text {
    use super::*;

    pub fn serialize<S: Serializer>(number: &u8, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
        let text = String::deserialize(input)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

/// Writes a sequence of unknown length.
fn filtered<S: Serializer>(all: &[u8], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(all.iter().filter(|&&it| it > 0))
}

fn seven() -> u8 {
    7
}

fn is_seven(number: &u8) -> bool {
    *number == 7
}

#[rustfmt::skip]
fn each_attribute_arrives(way: Way) {
    let renamed = Renamed { kind: 1, user_id: 2, last_seen: 3 };
    let by_id = [(1, None), (2, Some(None)), (3, Some(Some(4)))].into();
    let internal = Internal::Struct { at: [127, 0, 0, 1].into(), by_id };
    let external = External::Struct { an_id: 1 };
    let rest = BTreeMap::from([("more".to_owned(), json!([1, {"a": null}]))]);
    assert_all_arrive(way, [
        Sample::Renamed(renamed.clone()),
        Sample::External(External::FirstOne),
        Sample::External(External::Newtype(1)),
        Sample::External(External::Tuple(1, -2)),
        Sample::External(external.clone()),
        Sample::External(External::Text(9)),
        Sample::External(External::Anything(0.5)),
        Sample::Internal(Internal::Unit),
        Sample::Internal(Internal::Newtype(renamed)),
        Sample::Internal(internal.clone()),
        Sample::Internal(Internal::Unknown),
        Sample::TaggedStruct(TaggedStruct { id: 1 }),
        Sample::Adjacent(Adjacent::Unit),
        Sample::Adjacent(Adjacent::Newtype(u128::MAX)),
        Sample::Adjacent(Adjacent::Tuple(1, "a".into())),
        Sample::Adjacent(Adjacent::Struct { id: 1 }),
        Sample::Untagged(Untagged::Null),
        Sample::Untagged(Untagged::Number(1)),
        Sample::Untagged(Untagged::Text("hi".into())),
        Sample::Untagged(Untagged::Bytes("hi".into())),
        Sample::Untagged(Untagged::Pair(true, false)),
        Sample::Untagged(Untagged::Struct { inner: external.clone() }),
        Sample::Flattened(Flattened { id: 1, page: None, rest: rest.clone() }),
        Sample::Flattened(Flattened { id: 1, page: Some(Page { page: 2 }), rest }),
        Sample::FlattenedEnums(FlattenedEnums { external: Plain::Struct { id: 1 }, internal }),
        Sample::Sparse(Sparse { first: None, cache: 0, second: 7 }),
        Sample::Sparse(Sparse { first: Some(1), cache: 0, second: 2 }),
        Sample::SparseTuple(SparseTuple(1, vec![])),
        Sample::Transparent(Transparent { inner: vec![0.1, f32::INFINITY] }),
        Sample::Converted(Converted(vec![10; 64])),
        Sample::Port(Port(8080)),
        Sample::With(With { both: 1, each: 2, remote: 3..=4, lazy: vec![5, 6] }),
        Sample::Bound(Bound(1)),
        Sample::Json(json!({"a": [1, -2, 0.5, null, "b", u64::MAX], "c": {"d": {}}})),
    ]);
}

fn a_field_that_is_only_written_or_only_read_is_lost_as_in_json(way: Way) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Account {
        #[serde(skip_deserializing)]
        visits: u32,
        #[serde(default, skip_serializing)]
        balance: u32,
    }
    let account = |balance, visits| Account { balance, visits };
    assert_eq!(super::echo(&way, account(100, 7)), Ok(account(0, 0)));
}

pub fn cases() -> Vec<Case> {
    each_way![
        each_attribute_arrives,
        a_field_that_is_only_written_or_only_read_is_lost_as_in_json,
    ]
}
