//! Numbers at seven bits a byte, lowest first. A set top bit says that more follow.

use super::error::{Error, Result};

/// The bytes that the greatest `u64` takes.
pub(super) const LONGEST: usize = 10;

/// The bytes that `value` takes.
#[inline]
pub(super) fn len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Gives each byte to `put` with its index, and returns how many there were. The last may come twice.
#[inline]
pub(super) fn write(mut value: u64, mut put: impl FnMut(usize, u8)) -> usize {
    for index in 0..LONGEST - 2 {
        if value < 0x80 {
            put(index, value as u8);
            return index + 1;
        }
        put(index, value as u8 | 0x80);
        value >>= 7;
    }
    // Half of all hashes take the last byte, which no branch can foresee.
    let more = (value >> 7) as usize;
    put(LONGEST - 2, value as u8);
    put(LONGEST - 2 + more, (value >> (7 * more)) as u8);
    LONGEST - 1 + more
}

/// Takes a number off the front of `bytes`.
#[inline]
pub(super) fn read(bytes: &mut &[u8]) -> Result<u64> {
    if let [byte @ ..0x80, ref rest @ ..] = **bytes {
        *bytes = rest;
        return Ok(byte.into());
    }
    read_long(bytes)
}

fn read_long(bytes: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    // The compiler leaves a loop rolled, at twice the cost.
    macro_rules! steps {
        ($($index:literal)*) => {$(
            let byte = *bytes.get($index).ok_or_else(Error::malformed)?;
            value |= u64::from(byte & 0x7f) << (7 * $index);
            if byte < 0x80 {
                *bytes = &bytes[$index + 1..];
                return Ok(value);
            }
        )*};
    }
    steps!(0 1 2 3 4 5 6 7);
    // With no branch on the length, as in `write`.
    let byte = *bytes.get(LONGEST - 2).ok_or_else(Error::malformed)?;
    let more = byte >> 7;
    let len = LONGEST - 1 + usize::from(more);
    let last = *bytes.get(len - 1).ok_or_else(Error::malformed)? * more;
    if last > 1 {
        return Err(Error::malformed());
    }
    *bytes = &bytes[len..];
    Ok(value | u64::from(byte & 0x7f | last << 7) << 56)
}

/// As [`write`], for the rare number that may need 128 bits.
pub(super) fn write_wide(mut value: u128, mut put: impl FnMut(u8) -> Result) -> Result {
    while value >= 0x80 {
        put(value as u8 | 0x80)?;
        value >>= 7;
    }
    put(value as u8)
}

/// As [`read`].
pub(super) fn read_wide(bytes: &mut &[u8]) -> Result<u128> {
    let mut value = 0;
    for shift in (0..u128::BITS).step_by(7) {
        let byte = *bytes.split_off_first().ok_or_else(Error::malformed)?;
        let bits = u128::from(byte & 0x7f);
        if bits << shift >> shift != bits {
            break;
        }
        value |= bits << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Error::malformed())
}

macro_rules! zigzag {
    ($to:ident, $from:ident, $signed:ty, $unsigned:ty) => {
        /// Moves the sign to the lowest bit, so that small negative numbers stay short.
        #[inline]
        pub(super) fn $to(value: $signed) -> $unsigned {
            (value << 1 ^ value >> (<$signed>::BITS - 1)) as $unsigned
        }

        #[inline]
        pub(super) fn $from(value: $unsigned) -> $signed {
            (value >> 1) as $signed ^ -((value & 1) as $signed)
        }
    };
}

zigzag!(zigzag, unzigzag, i64, u64);
zigzag!(zigzag_wide, unzigzag_wide, i128, u128);
