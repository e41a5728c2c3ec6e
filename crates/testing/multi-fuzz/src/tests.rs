use super::*;

/// The bytes of `outer` before and after those of `inner`, which is a part of it.
fn around(outer: &impl Serialize, inner: &impl Serialize) -> (Vec<u8>, Vec<u8>) {
    let (outer, inner) = (body_of(outer), body_of(inner));
    let at = outer.windows(inner.len()).position(|it| it == inner);
    let (before, rest) = outer.split_at(at.unwrap());
    (before.to_vec(), rest[inner.len()..].to_vec())
}

#[test]
fn random_bytes_do_no_harm() {
    for seed in 0..3000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let len = rng.usize(..40);
        // Small numbers are tags, those after them names, and runs of high bytes make huge lengths.
        let byte = |_| [rng.u8(..), rng.u8(..40), rng.u8(0x40..0x48), 0xff][rng.usize(..4)];
        feed(&Vec::from_iter((0..len).map(byte)));
    }
}

#[test]
fn a_cut_message_is_an_error_and_a_changed_one_does_no_harm() {
    let mut rng = fastrand::Rng::with_seed(0);
    let messages = sound_messages();
    let is_whole = |bytes: &[u8]| codec::decode::<Typed>(bytes).is_ok();
    assert_eq!(messages.iter().filter(|it| is_whole(it)).count(), 9);
    for whole in messages {
        feed(&whole);
        for at in 0..whole.len() {
            assert!(!is_whole(&whole[..at]));
            for byte in [rng.u8(..), rng.u8(..40), rng.u8(..40), whole[at] ^ 1] {
                let mut changed = whole.clone();
                changed[at] = byte;
                feed(&changed);
            }
        }
    }
}

#[test]
fn endless_nesting_overflows_no_stack() {
    let inner = "the innermost";
    let levels = [
        around(&Some(inner), &inner),
        around(&[inner], &inner),
        around(&json!({ "a": inner }), &inner),
    ];
    for (open, close) in levels {
        const DEPTH: usize = 100_000;
        feed(&[open.repeat(DEPTH), body_of(&()), close.repeat(DEPTH)].concat());
    }
}

#[test]
fn lengths_that_are_false_at_each_level_reserve_nothing_in_sum() {
    struct Promising(u32, Vec<u8>);
    impl Serialize for Promising {
        fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
            use serde::ser::SerializeSeq;
            let mut seq = out.serialize_seq(Some(10_000))?;
            match self.0 {
                0 => seq.serialize_element(serde_bytes::Bytes::new(&self.1))?,
                depth => seq.serialize_element(&Self(depth - 1, self.1.clone()))?,
            }
            seq.end()
        }
    }
    let value = Promising(150, vec![0; 10_000]);
    feed(&body_of(&BTreeMap::from([("children", value)])));
}

#[test]
fn a_long_name_cannot_be_used_by_number() {
    struct Field(&'static str);
    impl Serialize for Field {
        fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
            out.serialize_unit_variant("E", 0, self.0)
        }
    }
    // The second element of this refers to its names by number.
    let short = body_of(&[Field("a"), Field("a")]);
    let by_number = &short[short.len() - 4..];
    let decodes = |len| {
        let mut bytes = body_of(&[Field("a".repeat(len).leak())]);
        bytes.pop();
        codec::decode::<Vec<String>>(&[&bytes, by_number].concat()).is_ok()
    };
    assert_eq!([decodes(64), decodes(65)], [true, false]);
}
