//! An `untagged` enum arrives as the variant that was sent, or not at all.

use super::*;

#[track_caller]
fn assert_ambiguous<T: Serialize + DeserializeOwned + Debug>(value: T) {
    assert_refused(&value, "untagged");
}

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
    assert_ambiguous(Second::<ByteBuf, _>("hi".to_owned()));
    assert_ambiguous(Second::<On, _>(Off));
    assert_ambiguous(Second::<Option<u8>, _>(Off));
    assert_ambiguous(Second::<f32, _>(0.1f64));
    assert_ambiguous(vec![First(1u32), Second(1u64)]);
    assert_ambiguous(Point::Plane { x: 1, y: 2 });
    assert_ambiguous(HashMap::from([(1, First(On)), (2, Second(Off))]));

    assert_carried(Second::<String, _>(ByteBuf::from([0xff])));
    assert_carried(Second::<Vec<u8>, _>(Off));
    assert_carried(Second::<u32, _>(u64::MAX));
}

#[test]
fn a_field_that_is_left_out_still_tells_variants_apart() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Query {
        ByName {
            #[serde(skip_serializing_if = "Option::is_none")]
            name: Option<String>,
        },
        ByAge {
            #[serde(skip_serializing_if = "Option::is_none")]
            age: Option<u8>,
        },
    }
    assert_carried(Query::ByName { name: None });
    assert_ambiguous(Query::ByAge { age: None });
    assert_ambiguous(Query::ByAge { age: Some(7) });
}

#[test]
fn nor_does_a_flattened_one_lose_its_fields() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Point {
        Line { x: u8 },
        Plane { x: u8, y: u8 },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Place {
        id: u8,
        #[serde(flatten)]
        point: Point,
    }
    let place = |point| Place { id: 1, point };
    assert_carried(place(Point::Line { x: 1 }));
    assert_ambiguous(place(Point::Plane { x: 1, y: 2 }));
}

#[test]
fn only_a_value_that_was_read_without_a_type_is_serialized_again() {
    thread_local!(static WRITES: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Counted(#[serde(serialize_with = "count")] Shape);
    fn count<S: Serializer>(shape: &Shape, serializer: S) -> Result<S::Ok, S::Error> {
        WRITES.set(WRITES.get() + 1);
        shape.serialize(serializer)
    }
    assert_carried(Counted(Shape::Line(1, 2)));
    assert_eq!(WRITES.replace(0), 1);
    assert_carried(Buffered::Only(Counted(Shape::Line(1, 2))));
    assert_eq!(WRITES.get(), 2);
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
        parts: (Vec<u8>, Option<Shape>, bool, serde_json::Value),
    }
    let rest: HashMap<_, _> = (0..20).map(|n| (n.to_string(), json!([n, "a"]))).collect();
    let (sum, parts) = (Some(1), (vec![1], Some(Shape::Dot), true, json!("a")));
    let value = Cached {
        rest: rest.clone(),
        inner: Cache { sum, parts },
    };
    let inner = Cache::default();
    assert_eq!(round_trip(&value).unwrap(), Cached { rest, inner });
}
