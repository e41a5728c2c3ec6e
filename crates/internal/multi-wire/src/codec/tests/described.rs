//! What the wrapper carries, and what it refuses.

use super::*;

#[track_caller]
fn assert_ambiguous<T: Serialize + DeserializeOwned + Debug>(value: T) {
    let message = round_trip(&SelfDescribing(value)).unwrap_err().to_string();
    assert!(message.contains("untagged"), "{message}");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Either<A, B> {
    First(A),
    Second(B),
}

use Either::{First, Second};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct On;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Off;

#[test]
fn an_untagged_value_never_becomes_a_variant_of_another_type() {
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Point {
        Line { x: u8 },
        Plane { x: u8, y: u8 },
    }
    assert_ambiguous(Second::<String, _>(ByteBuf::from("hi")));
    assert_ambiguous(Second::<ByteBuf, _>("hi".to_owned()));
    assert_ambiguous(Second::<On, _>(Off));
    assert_ambiguous(Second::<Option<u8>, _>(Off));
    assert_ambiguous(Second::<f32, _>(0.1f64));
    assert_ambiguous(vec![First(1u32), Second(1u64)]);
    assert_ambiguous(Point::Plane { x: 1, y: 2 });
    assert_ambiguous(HashMap::from([(1, First(On)), (2, Second(Off))]));

    assert_carried(SelfDescribing(Second::<String, _>(ByteBuf::from([0xff]))));
    assert_carried(SelfDescribing(Second::<Vec<u8>, _>(Off)));
    assert_carried(SelfDescribing(Second::<u32, _>(u64::MAX)));
}

#[test]
fn what_is_meant_to_be_lost_may_be() {
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Cached {
        #[serde(flatten)]
        rest: HashMap<String, serde_json::Value>,
        inner: Cache,
    }
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Cache {
        #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
        sum: Option<u64>,
        #[serde(skip_deserializing)]
        parts: (Vec<u8>, Option<Shape>, bool),
    }
    let rest: HashMap<_, _> = (0..20).map(|n| (n.to_string(), json!([n, "a"]))).collect();
    let (sum, parts) = (Some(1), (vec![1], Some(Shape::Dot), true));
    let value = Cached {
        rest: rest.clone(),
        inner: Cache { sum, parts },
    };
    let inner = Cache::default();
    assert_eq!(
        round_trip(&SelfDescribing(value)).unwrap().0,
        Cached { rest, inner }
    );
}

#[test]
fn options_and_wide_numbers_keep_their_values() {
    let options = || {
        (
            Some(None::<u8>),
            Some(()),
            Some(json!(null)),
            Some(Some(On)),
        )
    };
    assert_carried(SelfDescribing(Second::<u8, _>(options())));
    assert_carried(SelfDescribing(options()));
    assert_carried(SelfDescribing((
        u128::MAX,
        i128::MIN,
        i64::MIN,
        -129i16,
        1u128,
    )));
    (0..200).for_each(|seed| {
        assert_carried(SelfDescribing(record(&mut fastrand::Rng::with_seed(seed))));
    });
}

#[test]
fn it_works_inside_other_formats() {
    let value = SelfDescribing(json!({"a": [1, null]}));
    assert_eq!(serde_json::to_string(&value).unwrap(), r#"{"a":[1,null]}"#);
    assert_eq!(
        postcard::from_bytes(&postcard::to_stdvec(&value).unwrap()),
        Ok(value)
    );
}
