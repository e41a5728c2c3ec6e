//! The standard library's types that serde refuses or changes.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::*;

fn latin1() -> PathBuf {
    OsStr::from_bytes(b"caf\xe9").into()
}

fn early() -> SystemTime {
    UNIX_EPOCH - Duration::new(86_400, 5)
}

fn assert_carried_anywhere<T>(make: fn() -> T)
where
    T: Serialize + DeserializeOwned + Ord + Debug,
{
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Newtype<T>(T);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Variant<T> {
        One(T),
        Two(T, T),
        Named { it: T },
    }
    assert_carried(make());
    assert_carried((Some(make()), Some(Some(make())), vec![make()], [make()]));
    assert_carried(BTreeMap::from([(make(), make())]));
    assert_carried(Newtype(make()));
    assert_carried([
        Variant::One(make()),
        Variant::Two(make(), make()),
        Variant::Named { it: make() },
    ]);
    assert_carried((make(), json!([1])));
}

#[test]
fn a_path_need_not_be_utf8() {
    assert_carried_anywhere(latin1);
    assert_carried_anywhere(|| Box::<Path>::from(latin1()));
    assert_carried_anywhere(|| std::borrow::Cow::<Path>::from(latin1()));
}

#[test]
fn a_time_may_be_before_1970() {
    assert_carried_anywhere(early);
    assert_carried_anywhere(|| UNIX_EPOCH);
}

#[test]
fn where_they_are_hidden_the_error_says_what_to_send() {
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged<T> {
        File { it: T },
    }
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(transparent)]
    struct Transparent<T>(T);
    assert_refused(&Tagged::File { it: latin1() }, "OsString");
    assert_refused(&Tagged::File { it: early() }, "signed seconds");
    assert_refused(&Buffered::Only(latin1()), "OsString");
    assert_refused(&Transparent(latin1()), "OsString");
    assert_refused(&Box::new(early()), "signed seconds");
}

#[test]
fn a_visitor_of_ones_own_is_not_bypassed() {
    struct Relative;
    impl serde::de::Visitor<'_> for Relative {
        type Value = PathBuf;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a path")
        }

        fn visit_str<E>(self, path: &str) -> Result<PathBuf, E> {
            Ok(path.trim_start_matches('/').into())
        }
    }
    #[derive(Debug, Serialize, Deserialize)]
    struct Checked(#[serde(deserialize_with = "relative")] PathBuf);
    fn relative<'de, D: serde::Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
        input.deserialize_string(Relative)
    }
    assert_refused(&Checked(Path::new("/").join(latin1())), "OsString");
}

#[test]
fn an_address_keeps_its_scope() {
    let address: SocketAddr = "[fe80::1%3]:80".parse().unwrap();
    assert_carried(address);
    assert_carried(Buffered::Only(address));
}
