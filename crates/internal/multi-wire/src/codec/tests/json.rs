//! Types that write one thing and read another, which JSON allows.

use serde::Deserializer;
use serde_json::value::RawValue;

use super::*;

/// `written` must be read as the same `R` that JSON gives.
#[track_caller]
fn assert_read_as<R>(written: impl Serialize)
where
    R: Serialize + DeserializeOwned + PartialEq + Debug,
{
    let expected: R = serde_json::from_str(&serde_json::to_string(&written).unwrap()).unwrap();
    let (body, bulk) = apart(&written);
    assert_eq!(decode_apart(&body, bulk), Ok(expected));
}

#[test]
fn a_value_may_be_read_as_any_type_that_json_allows() {
    #[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Id(u8);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Point {
        x: f64,
        y: f64,
    }
    for len in [0, 1, 10, 100, 1000, 40_000] {
        assert_read_as::<Vec<i64>>(vec![10u32; len]);
        assert_read_as::<Vec<Option<Id>>>(vec![10u8; len]);
        assert_read_as::<Vec<u16>>(ByteBuf::from(vec![10; len]));
        assert_read_as::<ByteBuf>(vec![10u32; len]);
        assert_read_as::<ByteBuf>("a".repeat(len));
    }
    assert_read_as::<(u8, i128, f32, f64)>((1i64, 2u8, 3u8, 0.1f32));
    assert_read_as::<(String, char)>(('a', "b"));
    assert_read_as::<(u8, Option<u8>, Option<u8>, Id, u8)>((Some(1), 2, (), 3, Id(4)));
    assert_read_as::<Point>(vec![1.5, 2.5]);
    assert_read_as::<Point>(json!({"y": 1, "z": [{"a": null}], "x": 2}));
    assert_read_as::<BTreeMap<String, f64>>(Point { x: 1.0, y: 2.0 });
    assert_read_as::<(String, Shape, Shape)>((Shape::Dot, "Dot", json!({"Line": [1, 2]})));
    assert_read_as::<BTreeMap<String, u8>>(BTreeMap::from([(-1, 2)]));
    assert_read_as::<BTreeMap<Id, u8>>(BTreeMap::from([("1", 2)]));
    assert_read_as::<BTreeMap<bool, u8>>(BTreeMap::from([("true", 2)]));
}

#[test]
fn outside_a_key_a_string_is_no_number() {
    assert!(decode::<u8>(&bytes_of(&"1").unwrap()).is_err());
    assert!(decode::<String>(&bytes_of(&1u8).unwrap()).is_err());
    assert!(decode::<u8>(&bytes_of(&256u16).unwrap()).is_err());
}

/// Both are right in JSON, where bytes are numbers and keys are strings. The long string is the bulk.
#[test]
fn a_buffered_value_that_needs_the_form_of_json_gets_it() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Scores(#[serde(deserialize_with = "parse_keys")] BTreeMap<u32, u8>);
    fn parse_keys<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<u32, u8>, D::Error> {
        let entries = BTreeMap::<String, u8>::deserialize(input)?.into_iter();
        Ok(entries.map(|(key, n)| (key.parse().unwrap(), n)).collect())
    }
    fn assert_arrives<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
        let value = ("a".repeat(1 << 20), value);
        let (body, bulk) = apart(&value);
        assert_eq!(decode_apart::<(String, T)>(&body, bulk).unwrap().1, value.1);
    }
    assert_arrives(Second::<String, _>(ByteBuf::from("hi")));
    assert_arrives(Buffered::Only(Scores([(1, 2)].into())));
    assert_arrives(Buffered::Only(BTreeMap::from([(1u32, 2u8)])));
}

/// An API's request tells a field that is null from one that is missing in this way.
#[test]
fn a_double_option_may_be_read_as_a_single_one() {
    fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<T>, D::Error> {
        T::deserialize(input).map(Some)
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(bound(deserialize = "T: Deserialize<'de>"))]
    struct Patch<T> {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        #[serde(deserialize_with = "present")]
        field: Option<Option<T>>,
    }
    fn assert_all_arrive<T: Serialize + DeserializeOwned + Clone + PartialEq + Debug>(it: T) {
        let patches = [None, Some(None), Some(Some(it))].map(|field| Patch { field });
        assert_carried(patches.clone());
        assert_carried(Buffered::Only(patches));
    }
    assert_all_arrive(1u8);
    assert_all_arrive(json!("a"));
    let field = Some(None::<u8>);
    assert_refused(&(Patch { field }, field), "`Some(None)`");
}

#[test]
fn a_length_that_is_wrong_or_unknown_does_no_harm() {
    struct Announcing(Option<usize>);
    impl Serialize for Announcing {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            use serde::ser::SerializeSeq;
            let mut seq = serializer.serialize_seq(self.0)?;
            (1..=3u16).try_for_each(|n| seq.serialize_element(&n))?;
            seq.end()
        }
    }
    for len in [None, Some(1), Some(9), Some(usize::MAX)] {
        assert_read_as::<Vec<u16>>(Announcing(len));
    }
}

#[test]
fn raw_json_keeps_its_text() {
    let raw = RawValue::from_string(r#"{"a":  1.000}"#.to_owned()).unwrap();
    assert_eq!(round_trip(&raw).unwrap().get(), raw.get());
}
