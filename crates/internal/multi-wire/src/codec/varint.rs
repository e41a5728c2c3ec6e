//! Numbers at seven bits a byte, lowest first. A set top bit says that more follow.

use super::error::{Error, Result};

/// The bytes that the greatest `u64` takes.
pub(super) const LONGEST: usize = 10;

/// The bytes that `value` takes.
#[inline]
pub(super) fn len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// The top bit of each byte of a word.
const MORE: u64 = 0x8080_8080_8080_8080;

/// Which bits move, and how far, to part 56 bits into two halves, four quarters and eight sevens.
const STEPS: [(u64, u32); 3] = [
    (0x00ff_ffff_f000_0000, 4),
    (0x0fff_c000_0fff_c000, 2),
    (0x3f80_3f80_3f80_3f80, 1),
];

/// Gives `put` a word and the two bytes after it, and returns how many of the ten count.
///
/// Past one byte there is no branch on the length, which is hard to foresee.
#[inline]
pub(super) fn write(value: u64, put: impl FnOnce([u8; 8], [u8; 2])) -> usize {
    if value < 0x80 {
        put(value.to_le_bytes(), [0; 2]);
        return 1;
    }
    let part = |word: u64, (bits, by): (u64, u32)| word & !bits | (word & bits) << by;
    let (len, sevens) = (len(value), STEPS.into_iter().fold(value << 8 >> 8, part));
    let more = MORE >> (8 * 9_usize.saturating_sub(len));
    let rest = [(value >> 56) as u8, (value >> 63) as u8];
    put((sevens | more).to_le_bytes(), rest);
    len
}

/// Takes a number off the front of `bytes`.
#[inline]
pub(super) fn read(bytes: &mut &[u8]) -> Result<u64> {
    if let [byte @ ..0x80, ref rest @ ..] = **bytes {
        *bytes = rest;
        return Ok(byte.into());
    }
    let (value, len) = read_long(bytes);
    *bytes = bytes.get(len..).ok_or_else(Error::malformed)?;
    Ok(value)
}

/// The first number and its length, which is more than there are `bytes` if they are malformed.
#[inline]
fn read_long(bytes: &[u8]) -> (u64, usize) {
    let word = match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rfold(0, |word, &it| word << 8 | u64::from(it)),
    };
    let join = |word: u64, (bits, by): (u64, u32)| word & !(bits << by) | word >> by & bits;
    let join = |word: u64| STEPS.into_iter().rfold(word & !MORE, join);
    let ends = !word & MORE;
    if ends != 0 {
        let len = ends.trailing_zeros() as usize / 8 + 1;
        return (join(word & (ends ^ (ends - 1))), len);
    }
    // Half of all random numbers have a tenth byte, so nothing branches on that.
    let byte = |at: usize| bytes.get(at).copied().unwrap_or(0);
    let (ninth, more) = (byte(8), byte(8) >> 7);
    let len = LONGEST - 1 + usize::from(more);
    let last = byte(len - 1);
    if last > 0x7f >> (6 * more) {
        return (0, usize::MAX);
    }
    let top = ninth & 0x7f | (last & more) << 7;
    (join(word) | u64::from(top) << 56, len)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_is_written_as_byte_by_byte_and_read_back_only_if_whole() {
        let mut rng = fastrand::Rng::with_seed(1);
        let edges = (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit, u64::MAX >> bit]);
        for value in edges.chain((0..10_000).map(|at| rng.u64(..) >> (at % 64))) {
            let (mut slow, mut bytes) = (Vec::new(), Vec::new());
            let push = |byte| {
                slow.push(byte);
                Ok(())
            };
            write_wide(value.into(), push).unwrap();
            let len = write(value, |word, rest| bytes = [&word[..], &rest].concat());
            assert_eq!(bytes[..len], slow);
            assert!((0..len).all(|cut| read(&mut &slow[..cut]).is_err()));
            for after in [&[][..], &[0xff; 9], &[0; 9]] {
                let rest = &mut &[&slow, after].concat()[..];
                assert_eq!((read(rest).unwrap(), *rest), (value, after));
            }
        }
    }

    #[test]
    fn a_number_past_64_bits_is_refused() {
        for last in [2, 0x7f, 0x81] {
            assert!(read(&mut &[&[0xff; 9][..], &[last, 0]].concat()[..]).is_err());
        }
    }
}
