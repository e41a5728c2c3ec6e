//! Values that the compact format cannot carry fail loudly, and alone.

use crate::support::assert_says;
use crate::way::{Way, each_way};
use multi_proc::{CodecError, ErrorKind, TaskError};
use multi_testkit::Case;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use std::collections::BTreeMap;

#[track_caller]
fn assert_codec(error: &TaskError, words: [&str; 2]) {
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert!(error.downcast_ref::<CodecError>().is_some(), "{error}");
    for words in words.into_iter().chain(["SelfDescribing"]) {
        assert_says(error, words);
    }
}

fn flatten_is_named(way: Way) {
    #[derive(Default, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    }
    let error = way.one_fails(|_, bad| Ok(bad.then(Flat::default)));
    assert_codec(&error, ["Flat", "flatten"]);
}

fn untagged_is_named(way: Way) {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(u8),
        Text(String),
    }
    let error = way.one_fails(|_, bad| Ok(bad.then_some(Either::Number(1))));
    assert_codec(&error, ["Either", "untagged"]);
}

fn a_json_value_is_named(way: Way) {
    let error = way.one_fails(|_, bad| Ok::<Option<Value>, _>(bad.then(|| json!({"a": 1}))));
    assert_codec(&error, ["Value", "serde_json::Value"]);
}

fn a_skipped_field_is_named(way: Way) {
    #[derive(Serialize, Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<u8>,
        count: u8,
    }
    let error = way.one_fails(|_, bad| {
        let note = (!bad).then_some(1);
        Ok(Sparse { note, count: 0 })
    });
    assert_codec(&error, ["`note`", "skip_serializing_if"]);
}

fn a_skipped_variant_does_not_shift_the_others(way: Way) {
    #[derive(Serialize, Deserialize)]
    enum Shifted {
        First,
        #[serde(skip)]
        _Hidden,
        Second,
        Third,
    }
    let error = way.one_fails(|_, bad| Ok(if bad { Shifted::Second } else { Shifted::First }));
    assert_codec(&error, ["Shifted", "skip"]);
}

fn a_panic_in_serde_code_costs_one_task(way: Way) {
    #[derive(Serialize, Deserialize)]
    struct Hostile(
        #[serde(serialize_with = "write")] bool,
        #[serde(deserialize_with = "read")] bool,
    );
    fn write<S: Serializer>(bad: &bool, out: S) -> Result<S::Ok, S::Error> {
        assert!(!bad, "cannot write");
        out.serialize_bool(false)
    }
    fn read<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
        assert!(!bool::deserialize(input)?, "cannot read");
        Ok(false)
    }
    assert_says(
        &way.one_fails(|_, bad| Ok(Hostile(bad, false))),
        "cannot write",
    );
    assert_says(
        &way.one_fails(|_, bad| Ok(Hostile(false, bad))),
        "cannot read",
    );
}

#[cfg(feature = "self-describing")]
fn the_wrapper_is_the_remedy(way: Way) {
    use multi_proc::SelfDescribing;
    let value = json!({"a": [1, null, "b"], "c": {"d": 0.5}});
    let [echo] = way.run([SelfDescribing(value.clone())], |_, value| Ok(value));
    assert_eq!(echo.unwrap().0, value);
}

pub fn cases() -> Vec<Case> {
    each_way![
        flatten_is_named,
        untagged_is_named,
        a_json_value_is_named,
        a_skipped_field_is_named,
        a_skipped_variant_does_not_shift_the_others,
        a_panic_in_serde_code_costs_one_task,
        #[cfg(feature = "self-describing")]
        the_wrapper_is_the_remedy,
    ]
}
