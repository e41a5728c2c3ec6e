//! Values of random serde shapes, read as the shape that was written or as another.

use std::cell::RefCell;
use std::fmt;

use fastrand::Rng;
use serde::Deserializer;
use serde::de::{self, DeserializeSeed, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor};
use serde::ser::{SerializeStruct, SerializeTuple};

use super::*;

const NAMES: &[&str] = &["a", "b", "c"];

macro_rules! data_model {
    ($($name:ident($type:ty) = $random:expr,)*) => {
        /// A value. It also serves as a type, in which a collection's first element stands for all.
        #[derive(Clone, Debug, PartialEq)]
        enum Value {
            $($name($type),)*
            Option(bool, Box<Value>),
            Newtype(Box<Value>),
            Variant(u32, Box<Value>),
            Seq(Vec<Value>),
            Map(Vec<(Value, Value)>),
            Tuple(Vec<Value>),
            Struct(Vec<Value>),
        }

        const LEAVES: &[fn(&mut Rng) -> Value] = &[$(|rng| Value::$name($random(rng))),*];

        impl Value {
            fn refill_leaf(&self, rng: &mut Rng) -> Self {
                match self {
                    $(Self::$name(_) => Self::$name($random(rng)),)*
                    _ => unreachable!(),
                }
            }

            fn write_leaf<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                match self {
                    $(Self::$name(leaf) => leaf.serialize(out),)*
                    _ => unreachable!(),
                }
            }

            fn read_leaf<'de, D: Deserializer<'de>>(&self, input: D) -> Result<Self, D::Error> {
                match self {
                    $(Self::$name(_) => <$type>::deserialize(input).map(Self::$name),)*
                    _ => unreachable!(),
                }
            }
        }
    };
}

/// Small numbers are the ones that other types accept.
fn bits(rng: &mut Rng) -> u128 {
    rng.u128(..) >> [rng.u32(..128), 126][rng.usize(..2)]
}

data_model! {
    Unit(()) = |_| (),
    Bool(bool) = Rng::bool,
    U8(u8) = |rng| bits(rng) as u8,
    I8(i8) = |rng| bits(rng) as i8,
    U16(u16) = |rng| bits(rng) as u16,
    I32(i32) = |rng| bits(rng) as i32,
    U64(u64) = |rng| bits(rng) as u64,
    I64(i64) = |rng| bits(rng) as i64,
    U128(u128) = bits,
    I128(i128) = |rng| (bits(rng) as i128).wrapping_neg(),
    F32(f32) = Rng::f32,
    F64(f64) = Rng::f64,
    Char(char) = |rng: &mut Rng| rng.char(..),
    Text(String) = |rng: &mut Rng| "a".repeat(rng.usize(..4)),
    Bytes(ByteBuf) = |rng: &mut Rng| vec![rng.u8(..); rng.usize(..4)].into(),
    Floats(Vec<f64>) = |rng: &mut Rng| vec![rng.f64(); rng.usize(1..4)],
}

impl Value {
    fn random(rng: &mut Rng, depth: u32) -> Self {
        let kind = if depth == 0 { 7 } else { rng.u8(..10) };
        let count = rng.usize(1..=3);
        let mut part = || Self::random(rng, depth - 1);
        match kind {
            0 => Self::Option(true, part().into()),
            1 => Self::Newtype(part().into()),
            2 => Self::Variant(0, part().into()),
            3 => Self::Seq(vec![part()]),
            4 => Self::Map(vec![(part(), part())]),
            5 => Self::Tuple((0..count).map(|_| part()).collect()),
            6 => Self::Struct((0..count).map(|_| part()).collect()),
            _ => LEAVES[rng.usize(..LEAVES.len())](rng),
        }
    }

    /// A value of this type.
    fn instance(&self, rng: &mut Rng) -> Self {
        let (count, all) = (rng.usize(..3), |parts: &[Self], rng: &mut Rng| {
            parts.iter().map(|it| it.instance(rng)).collect()
        });
        match self {
            Self::Option(..) if count == 0 => Self::Option(false, Self::Unit(()).into()),
            Self::Option(_, it) => Self::Option(true, it.instance(rng).into()),
            Self::Newtype(it) => Self::Newtype(it.instance(rng).into()),
            Self::Variant(_, it) => Self::Variant(count as u32, it.instance(rng).into()),
            Self::Seq(it) => Self::Seq((0..count).map(|_| it[0].instance(rng)).collect()),
            Self::Map(it) => {
                let entry = |_| (it[0].0.instance(rng), it[0].1.instance(rng));
                Self::Map((0..count).map(entry).collect())
            }
            Self::Tuple(parts) => Self::Tuple(all(parts, rng)),
            Self::Struct(parts) => Self::Struct(all(parts, rng)),
            leaf => leaf.refill_leaf(rng),
        }
    }

    /// Replaces one part of this type.
    fn mutate(&mut self, rng: &mut Rng) {
        let pick = rng.usize(..6);
        match self {
            _ if rng.u8(..5) == 0 => *self = Self::random(rng, 1),
            Self::Option(_, it) | Self::Newtype(it) | Self::Variant(_, it) => it.mutate(rng),
            Self::Seq(parts) | Self::Tuple(parts) | Self::Struct(parts) => {
                let index = pick % parts.len();
                parts[index].mutate(rng);
            }
            Self::Map(it) if pick < 3 => it[0].0.mutate(rng),
            Self::Map(it) => it[0].1.mutate(rng),
            _ => *self = Self::random(rng, 0),
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Option(some, it) => some.then_some(it).serialize(out),
            Self::Newtype(it) => out.serialize_newtype_struct("N", it),
            Self::Variant(n, it) => out.serialize_newtype_variant("E", *n, NAMES[*n as usize], it),
            Self::Seq(parts) => parts.serialize(out),
            Self::Map(entries) => out.collect_map(entries.iter().map(|(key, value)| (key, value))),
            Self::Tuple(parts) => {
                let mut tuple = out.serialize_tuple(parts.len())?;
                parts
                    .iter()
                    .try_for_each(|it| tuple.serialize_element(it))?;
                tuple.end()
            }
            Self::Struct(parts) => {
                let mut fields = out.serialize_struct("S", parts.len())?;
                let mut named = NAMES.iter().zip(parts);
                named.try_for_each(|(name, it)| fields.serialize_field(name, it))?;
                fields.end()
            }
            leaf => leaf.write_leaf(out),
        }
    }
}

thread_local! {
    static READ_AS: RefCell<Value> = const { RefCell::new(Value::Unit(())) };
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        READ_AS.with_borrow(|shape| DeserializeSeed::deserialize(shape, input))
    }
}

impl<'de> DeserializeSeed<'de> for &Value {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        match self {
            Value::Option(..) => input.deserialize_option(self),
            Value::Newtype(_) => input.deserialize_newtype_struct("N", self),
            Value::Variant(..) => input.deserialize_enum("E", NAMES, self),
            Value::Seq(_) => input.deserialize_seq(self),
            Value::Map(_) => input.deserialize_map(self),
            Value::Tuple(parts) => input.deserialize_tuple(parts.len(), self),
            Value::Struct(parts) => input.deserialize_struct("S", &NAMES[..parts.len()], self),
            leaf => leaf.read_leaf(input),
        }
    }
}

#[derive(Deserialize)]
#[serde(variant_identifier, rename_all = "lowercase")]
enum Name {
    A,
    B,
    C,
}

fn mismatch<E: de::Error>() -> E {
    E::custom("another shape")
}

impl Value {
    fn read_inner<'de, D: Deserializer<'de>>(&self, input: D) -> Result<Box<Self>, D::Error> {
        match self {
            Self::Option(_, it) | Self::Newtype(it) => (&**it).deserialize(input).map(Box::new),
            _ => Err(mismatch()),
        }
    }
}

impl<'de> Visitor<'de> for &Value {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt(f)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Option(false, Value::Unit(()).into()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        self.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        Ok(Value::Option(true, self.read_inner(input)?))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        self.read_inner(input).map(Value::Newtype)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, access: A) -> Result<Value, A::Error> {
        let Value::Variant(_, shape) = self else {
            return Err(mismatch());
        };
        let (name, variant) = access.variant::<Name>()?;
        Ok(Value::Variant(
            name as u32,
            variant.newtype_variant_seed(&**shape)?.into(),
        ))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut fields = |shapes: &[Value]| -> Result<Vec<_>, _> {
            let field = |shape| access.next_element_seed(shape)?.ok_or_else(mismatch);
            shapes.iter().map(field).collect()
        };
        match self {
            Value::Tuple(shapes) => fields(shapes).map(Value::Tuple),
            Value::Struct(shapes) => fields(shapes).map(Value::Struct),
            Value::Seq(shape) => {
                let all = std::iter::from_fn(|| access.next_element_seed(&shape[0]).transpose());
                all.collect::<Result<_, _>>().map(Value::Seq)
            }
            _ => Err(mismatch()),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        match self {
            Value::Map(shape) => {
                let next = || access.next_entry_seed(&shape[0].0, &shape[0].1).transpose();
                std::iter::from_fn(next)
                    .collect::<Result<_, _>>()
                    .map(Value::Map)
            }
            Value::Struct(shapes) => {
                let field = |shape| {
                    access.next_key::<Name>()?.ok_or_else(mismatch)?;
                    access.next_value_seed(shape)
                };
                shapes
                    .iter()
                    .map(field)
                    .collect::<Result<_, _>>()
                    .map(Value::Struct)
            }
            _ => Err(mismatch()),
        }
    }
}

const SEEDS: u64 = 10_000;

#[test]
fn a_random_value_comes_back_equal_and_damage_does_no_harm() {
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let shape = Value::random(rng, 3);
        let value = shape.instance(rng);
        let mut bytes = bytes_of(&value).unwrap();
        READ_AS.set(shape);
        assert_eq!(decode(&bytes), Ok(value.clone()), "seed {seed}");
        // Serde's buffer has no room for 128 bits.
        if !format!("{value:?}").contains("128(") {
            assert_eq!(decode(&bytes), Ok(Buffered::Only(value)), "seed {seed}");
        }
        let cut = &bytes[..rng.usize(..bytes.len())];
        assert!(decode::<Value>(cut).is_err(), "seed {seed}");
        for _ in 0..4 {
            let at = rng.usize(..bytes.len());
            bytes[at] = bits(rng) as u8;
            drop(decode::<Value>(&bytes));
            drop(decode::<Buffered<Value>>(&bytes));
        }
    }
}

/// The value is read as a type that differs a little, as with `#[serde(from)]`. If JSON then gives what
/// it was given, so must the codec.
#[test]
fn what_comes_back_through_json_comes_back_the_same() {
    let json = |value: &Value| serde_json::to_string(value).ok();
    let mut compared = 0;
    for seed in 0..4 * SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let mut shape = Value::random(rng, 3);
        let value = shape.instance(rng);
        shape.mutate(rng);
        READ_AS.set(shape);
        let Some(text) = json(&value) else { continue };
        if serde_json::from_str(&text).is_ok_and(|back| json(&back).as_ref() == Some(&text)) {
            let back = decode::<Value>(&bytes_of(&value).unwrap());
            // Unlike JSON, the codec does not let `Some(None)` become `None`.
            if back
                .as_ref()
                .is_err_and(|it| it.to_string().contains("`Some(None)`"))
            {
                continue;
            }
            assert_eq!(back.map(|it| json(&it)), Ok(Some(text)), "seed {seed}");
            compared += 1;
        }
    }
    assert!(compared > SEEDS / 2, "{compared}");
}
