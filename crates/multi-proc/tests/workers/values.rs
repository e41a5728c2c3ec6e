//! A value arrives as it was sent, or fails loudly and alone.

use crate::support::assert_says;
use crate::way::{Way, each_way};
use multi_proc::{Chan, CodecError, ErrorKind, TaskError};
use multi_testkit::Case;
use serde::de::DeserializeOwned;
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

/// What a channel and a task make of `value`, which must be the same. An error is its message.
fn echo<T>(way: &Way, value: T) -> Result<T, String>
where
    T: Serialize + DeserializeOwned + Send,
{
    let chan = Chan::new().unwrap();
    let through_chan = chan.send(&value).is_ok() && chan.recv().is_ok();
    let [back] = way.run([value], |_, value| Ok(value));
    assert_eq!(through_chan, back.is_ok());
    back.map_err(|error| {
        assert_eq!(error.kind(), ErrorKind::Codec, "{error}");
        error.to_string()
    })
}

fn a_number_read_as_another_type_never_changes(way: Way) {
    macro_rules! port {
        ($name:ident, $read:literal, $type:ty) => {
            #[derive(Debug, PartialEq, Serialize, Deserialize)]
            #[serde(try_from = $read)]
            struct $name(u16);
            impl TryFrom<$type> for $name {
                type Error = std::num::TryFromIntError;
                fn try_from(number: $type) -> Result<Self, Self::Error> {
                    number.try_into().map(Self)
                }
            }
        };
    }
    port!(Port, "i64", i64);
    port!(WidePort, "u64", u64);
    assert!(echo(&way, Port(8080)).unwrap_err().contains("try_from"));
    assert_eq!(echo(&way, Port(0)), Ok(Port(0)));
    assert_eq!(echo(&way, WidePort(8080)), Ok(WidePort(8080)));
}

fn a_type_may_decode_through_a_borrowed_string(way: Way) {
    #[derive(Debug, PartialEq, Serialize)]
    struct Name(String);
    impl<'de> Deserialize<'de> for Name {
        fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
            <&str>::deserialize(input).map(|name| Self(name.to_owned()))
        }
    }
    for len in [1, 16_383, 16_384, 1 << 20] {
        let name = || Name("a".repeat(len));
        assert!(echo(&way, name()) == Ok(name()));
        #[cfg(feature = "self-describing")]
        assert!(echo(&way, multi_proc::SelfDescribing(name())).unwrap().0 == name());
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Tree {
    names: (String, String, String, String),
    block: [[u64; 32]; 4],
    child: Option<Box<Tree>>,
}

fn tree(depth: usize) -> Tree {
    (0..depth).fold(Tree::default(), |child, _| Tree {
        child: Some(Box::new(child)),
        ..Tree::default()
    })
}

/// Runs on the main thread, whose stack the C library cannot measure without a descriptor.
fn a_deep_value_costs_at_most_its_own_task(way: Way) {
    let limit = libc::rlimit {
        rlim_cur: 2 << 20,
        rlim_max: 2 << 20,
    };
    // SAFETY: the pointer is to one `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_STACK, &limit) }, 0);
    let [shallow, deep] = way.run([10, 500], |_, depth| Ok(tree(depth)));
    shallow.unwrap();
    if let Err(error) = deep {
        assert_eq!(error.kind(), ErrorKind::Codec);
        assert_says(&error, "levels deep");
    }
    let chan = Chan::new().unwrap();
    chan.send(&tree(500)).unwrap();
    assert!(
        chan.recv()
            .err()
            .is_none_or(|it| it.to_string().contains("levels deep"))
    );
}

#[cfg(feature = "self-describing")]
fn so_does_a_deep_enum_in_the_wrapper(way: Way) {
    use multi_proc::SelfDescribing;
    #[derive(Serialize, Deserialize)]
    enum Expr {
        Leaf,
        Not(Box<Expr>),
    }
    let error = way.one_fails(|_, bad| {
        let depth = if bad { 60_000 } else { 2000 };
        Ok(SelfDescribing(
            (0..depth).fold(Expr::Leaf, |it, _| Expr::Not(it.into())),
        ))
    });
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert_says(&error, "levels deep");
}

#[cfg(feature = "self-describing")]
fn an_untagged_value_never_becomes_another_variant(way: Way) {
    use multi_proc::SelfDescribing;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct On;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Off;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Data {
        Text(String),
        Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
        On(On),
        Off(Off),
    }
    for data in [Data::Bytes(b"hi".into()), Data::Off(Off)] {
        assert!(
            echo(&way, SelfDescribing(data))
                .unwrap_err()
                .contains("untagged")
        );
    }
    assert_eq!(
        echo(&way, SelfDescribing(Data::On(On))).unwrap().0,
        Data::On(On)
    );
}

/// The manual lists these, with what to send instead.
fn serdes_own_limits_are_as_stated(way: Way) {
    use std::ffi::OsString;
    use std::net::SocketAddr;
    use std::os::unix::ffi::OsStringExt;
    use std::time::{Duration, UNIX_EPOCH};
    let address: SocketAddr = "[fe80::1%3]:80".parse().unwrap();
    assert_eq!(echo(&way, address).unwrap().to_string(), "[fe80::1]:80");
    assert_eq!(
        echo(&way, address.to_string()).unwrap().parse(),
        Ok(address)
    );
    let name = OsString::from_vec(vec![0xff]);
    assert!(echo(&way, std::path::PathBuf::from(&name)).is_err());
    assert_eq!(echo(&way, name.clone()), Ok(name));
    assert!(echo(&way, UNIX_EPOCH - Duration::from_secs(1)).is_err());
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
        a_number_read_as_another_type_never_changes,
        a_type_may_decode_through_a_borrowed_string,
        a_deep_value_costs_at_most_its_own_task,
        #[cfg(feature = "self-describing")]
        so_does_a_deep_enum_in_the_wrapper,
        #[cfg(feature = "self-describing")]
        an_untagged_value_never_becomes_another_variant,
        serdes_own_limits_are_as_stated,
    ]
}
