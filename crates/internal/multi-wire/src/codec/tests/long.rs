//! Long strings and slices, which take paths of their own.

use std::collections::VecDeque;

use serde::Deserializer;

use super::*;

/// Sends `value` as a worker does. It also gives the size of the buffer that this took.
fn in_parts<T: Serialize + DeserializeOwned>(value: &T) -> (Result<T, CodecError>, usize) {
    let (mut buffer, mut body, mut bulk) = (Vec::new(), Vec::new(), None);
    let mut emit = |part, bytes: &[u8]| {
        match part {
            Part::Body => body.extend_from_slice(bytes),
            Part::Bulk(_) => assert!(bulk.replace(bytes.to_vec()).is_none()),
        }
        Ok(())
    };
    let limit = encoded_len(value).unwrap();
    let over = encode_in_parts(value, &mut Vec::new(), limit - 1, &mut |_, _| Ok(()));
    assert!(is_too_large(&over.unwrap_err()));
    encode_in_parts(value, &mut buffer, limit, &mut emit).unwrap();
    body.extend_from_slice(&buffer);
    (
        decode_apart(&body, bulk.unwrap_or_default()),
        buffer.capacity(),
    )
}

#[track_caller]
fn assert_carried_both_ways<T: Serialize + DeserializeOwned + PartialEq>(value: T) {
    assert!(round_trip(&value).unwrap() == value);
    assert!(in_parts(&value).0.unwrap() == value);
}

const SIZES: [usize; 8] = [0, 1, 2047, 2048, 4096, BULK - 1, BULK, 200_000];

#[test]
fn a_large_value_is_never_held_whole() {
    let rows: Vec<_> = (0..200_000u64).map(|n| (n, n.to_string())).collect();
    let value = (rows, "a".repeat(1 << 20), vec![0.5f64; 1 << 17], 7u8);
    let (back, buffer) = in_parts(&value);
    assert!(back.unwrap() == value);
    assert!(buffer <= 256 << 10, "{buffer}");
}

#[test]
fn a_small_value_is_not_emitted_and_nothing_over_the_limit_is() {
    let mut never = |_, _: &[u8]| panic!("emitted");
    encode_in_parts(&(1u64, "short"), &mut Vec::new(), 100, &mut never).unwrap();
    assert!(encode_in_parts(&vec![0u8; BULK], &mut Vec::new(), BULK, &mut never).is_err());
    assert!(encode_in_parts(&vec![0u16; 1 << 20], &mut Vec::new(), 100, &mut never).is_err());
}

#[test]
fn slices_of_numbers_arrive_at_every_size() {
    for len in SIZES {
        let bytes: Vec<u8> = (0..len).map(|n| n as u8).collect();
        let floats: Vec<f64> = (0..len).map(|n| n as f64 / 3.0).collect();
        let singles: Box<[f32]> = (0..len).map(|n| n as f32).collect();
        assert_carried_both_ways((VecDeque::from(bytes.clone()), bytes.clone()));
        assert_carried_both_ways((floats.clone(), bytes, floats));
        assert_carried_both_ways(singles);
    }
}

#[test]
fn a_vec_of_bytes_takes_over_the_bulk() {
    let (body, bulk) = apart(&(Some(1u8), vec![7u8; BULK]));
    let address = bulk.as_ptr();
    let (_, back): (Option<u8>, Vec<u8>) = decode_apart(&body, bulk).unwrap();
    assert_eq!(back.as_ptr(), address);
}

#[test]
fn a_long_vec_is_made_in_one_allocation() {
    let rows: Vec<_> = (0..100_001u32).map(|n| (n, n.to_string())).collect();
    let back = round_trip(&rows).unwrap();
    assert!(back == rows && back.capacity() == rows.len());
    let bytes = bytes_of(&rows).unwrap();
    assert!(decode::<Vec<(u32, String)>>(&bytes[..bytes.len() / 2]).is_err());
    assert_carried_both_ways((vec![(); 40_000], vec![vec![Shape::Dot; 40_000]; 2]));
}

#[test]
fn a_slice_may_be_read_as_another_collection() {
    #[derive(PartialEq, Serialize, Deserialize)]
    #[serde(transparent)]
    struct Queued(#[serde(deserialize_with = "queue")] Vec<f64>);
    fn queue<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<f64>, D::Error> {
        VecDeque::deserialize(input).map(Vec::from)
    }
    #[derive(PartialEq, Serialize, Deserialize)]
    struct AsBytes(#[serde(serialize_with = "serde_bytes::serialize")] Vec<u8>);
    for len in SIZES {
        assert_carried_both_ways((Queued(vec![1.5; len]), 1u8));
        let map: HashMap<_, _> = (0..9u8).map(|n| (n, AsBytes(vec![n; len]))).collect();
        assert_carried_both_ways((map, AsBytes(vec![1; len])));
    }
}

#[test]
fn a_visitor_of_ones_own_sees_every_element() {
    struct Doubling;
    impl<'de> serde::de::Visitor<'de> for Doubling {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("bytes")
        }

        fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<u8>, A::Error> {
            let doubled = || seq.next_element::<u8>().map(|it| Some(it? * 2)).transpose();
            std::iter::from_fn(doubled).collect()
        }
    }
    #[derive(Serialize, Deserialize)]
    struct Doubled(#[serde(deserialize_with = "double")] Vec<u8>);
    fn double<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        input.deserialize_seq(Doubling)
    }
    assert_eq!(round_trip(&Doubled(vec![1, 2])).unwrap().0, [2, 4]);

    // A long sequence that is no slice, straight after a plain `Vec` of the same type.
    let long = (
        VecDeque::from(vec![1u8; 40_000]),
        VecDeque::from(vec![1u8; 40_000]),
    );
    let (plain, doubled): (Vec<u8>, Doubled) = decode(&bytes_of(&long).unwrap()).unwrap();
    assert!(plain == [1; 40_000] && doubled.0 == [2; 40_000]);
}
