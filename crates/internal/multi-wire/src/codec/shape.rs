//! A digest of the kinds of item that were written or read, whatever their values.

/// What some bytes stand for. Types that the wire does not tell apart, such as `u16` and `u64`,
/// are of one class. The numbers are arbitrary, and fit an instruction.
#[derive(Clone, Copy)]
pub(super) enum Class {
    Bool = 0x1c69_b3f7,
    U8 = 0x2e8a_41d3,
    I8 = 0x5b37_9c0d,
    Unsigned = 0x73d4_25a9,
    Signed = 0x0f9e_6b51,
    F32 = 0x48c1_f28b,
    F64 = 0x6a25_d7e5,
    Char = 0x3917_8e2f,
    Text = 0x54f0_3a67,
    Bytes = 0x21bd_c49d,
    Option = 0x7e43_1fb1,
    Variant = 0x0a7c_e843,
    Fields = 0x65e9_507b,
    Seq = 0x3f52_ad19,
    Map = 0x4d08_76c5,
}

/// The order of fields counts. That of elements does not, as a hash map comes back in another.
///
/// Each element starts from the empty shape, so for most types the compiler works out its digest.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Shape(u64);

impl Shape {
    #[inline]
    pub(super) fn push(&mut self, class: Class) {
        self.0 = self.0.wrapping_mul(9).wrapping_add(class as u64);
    }

    /// Adds an element of the sequence or a key of the map that was pushed last.
    #[inline]
    pub(super) fn add(&mut self, element: Self) {
        self.0 = self.0.wrapping_add(element.0.wrapping_mul(5));
    }

    /// Adds a value of the map that was pushed last.
    #[inline]
    pub(super) fn add_value(&mut self, value: Self) {
        self.0 = self.0.wrapping_add(value.0.wrapping_mul(3));
    }

    /// Pushes a whole sequence of numbers.
    #[inline]
    pub(super) fn push_seq(&mut self, class: Class, count: usize) {
        self.push(Class::Seq);
        self.add(Self((class as u64).wrapping_mul(count as u64)));
    }

    /// What is sent.
    #[inline]
    pub(super) fn digest(self) -> u16 {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
    }
}
