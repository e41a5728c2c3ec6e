//! A value arrives as it was sent, or fails loudly and alone.

mod attributes;
mod foreign;
#[cfg(target_os = "linux")]
mod short_of_memory;

use crate::support::assert_says;
use crate::way::{Way, each_way};
use multi_proc::{Chan, CodecError, ErrorKind};
use multi_testkit::Case;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::ffi::OsStr;
use std::fmt::{self, Debug};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// An error that holds a value. It has a tag, as the errors of a web API do.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "error", content = "value")]
enum Carrying<T> {
    Value(T),
}

impl<T> fmt::Display for Carrying<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }
}

impl<T: Debug> std::error::Error for Carrying<T> {}

/// Each of `values` must come back equal as an argument, a value, a message and a carried error.
fn assert_all_arrive<T, const N: usize>(way: Way, values: [T; N])
where
    T: Serialize + DeserializeOwned + Clone + PartialEq + Debug + Send + Sync + 'static,
{
    let (way, chan) = (way.carry_error::<Carrying<T>>(), Chan::new().unwrap());
    let run = |fails| {
        let items = values.clone().map(|value| (value, fails));
        way.run(items, |_, (value, fails)| match fails {
            true => Err(Carrying::Value(value).into()),
            false => Ok(value),
        })
    };
    for ((sent, returned), failed) in values.iter().zip(run(false)).zip(run(true)) {
        assert_eq!(returned.map_err(|it| it.to_string()).as_ref(), Ok(sent));
        let error = failed.unwrap_err();
        let carried = error.downcast_ref().map(|Carrying::<T>::Value(it)| it);
        assert_eq!(carried, Some(sent), "{error}");
        chan.send(sent).unwrap();
        assert_eq!(chan.recv().as_ref(), Ok(sent));
    }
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

fn a_value_that_its_reader_refuses_is_named_with_the_cause(way: Way) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(try_from = "i64")]
    struct Small(i64);
    impl TryFrom<i64> for Small {
        type Error = &'static str;
        fn try_from(number: i64) -> Result<Self, Self::Error> {
            (number < 10).then_some(Self(number)).ok_or("too large")
        }
    }
    let error = way.one_fails(|_, bad| Ok(Small(if bad { 10 } else { 1 })));
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert!(error.downcast_ref::<CodecError>().is_some(), "{error}");
    assert_says(&error, "Small`: too large");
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

fn so_does_a_deep_enum(way: Way) {
    #[derive(Serialize, Deserialize)]
    enum Expr {
        Leaf,
        Not(Box<Expr>),
    }
    let error = way.one_fails(|_, bad| {
        let depth = if bad { 60_000 } else { 2000 };
        Ok((0..depth).fold(Expr::Leaf, |it, _| Expr::Not(it.into())))
    });
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert_says(&error, "levels deep");
}

fn a_linked_list_of_600_nodes_arrives(way: Way) {
    #[derive(PartialEq, Serialize, Deserialize)]
    struct Node {
        value: u32,
        next: Option<Box<Node>>,
    }
    let list = || (0..600).fold(None, |next, value| Some(Box::new(Node { value, next })));
    assert!(echo(&way, list()) == Ok(list()));
}

fn an_untagged_value_never_becomes_another_variant(way: Way) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct On;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Off;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Switch {
        On(On),
        Off(Off),
    }
    let error = echo(&way, Switch::Off(Off)).unwrap_err();
    assert!(error.contains("untagged"), "{error}");
    assert_eq!(echo(&way, Switch::On(On)), Ok(Switch::On(On)));
}

fn what_serde_or_json_would_lose_arrives(way: Way) {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Entry {
        peer: SocketAddr,
        path: PathBuf,
        links: Vec<PathBuf>,
        modified: Option<SystemTime>,
        owner: Option<Option<i128>>,
    }
    let path = PathBuf::from(OsStr::from_bytes(b"caf\xe9"));
    let entry = |owner| Entry {
        peer: "[fe80::1%3]:80".parse().unwrap(),
        path: path.clone(),
        links: vec![path.clone()],
        modified: Some(UNIX_EPOCH - Duration::from_millis(1500)),
        owner,
    };
    assert_all_arrive(way, [Some(None), Some(Some(i128::MIN))].map(entry));
}

pub fn cases() -> Vec<Case> {
    let mut cases = each_way![
        a_panic_in_serde_code_costs_one_task,
        a_value_that_its_reader_refuses_is_named_with_the_cause,
        a_type_may_decode_through_a_borrowed_string,
        a_deep_value_costs_at_most_its_own_task,
        so_does_a_deep_enum,
        a_linked_list_of_600_nodes_arrives,
        an_untagged_value_never_becomes_another_variant,
        what_serde_or_json_would_lose_arrives,
    ];
    let modules = [
        ("attributes", attributes::cases()),
        ("foreign", foreign::cases()),
        #[cfg(target_os = "linux")]
        ("short_of_memory", short_of_memory::cases()),
    ];
    for (name, more) in modules {
        cases.extend(more.into_iter().map(|case| case.under(name)));
    }
    cases
}
