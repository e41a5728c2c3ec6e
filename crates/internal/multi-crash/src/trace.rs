//! A backtrace as bytes, which mean the same in any process: for each frame a file and an offset.
//!
//! A frame is a tag and an offset. After the tag `MODULE` come the lengths of a build id and of a
//! path, and then those two.

use multi_os::module;
use std::ops::Range;

const MOST_FRAMES: usize = 128;

/// The offset is a bare address, in generated code or nowhere.
const NO_MODULE: u8 = 0;
const SAME_MODULE: u8 = 1;
const MODULE: u8 = 2;

/// It does not allocate. `put` takes the parts of one frame, and says whether they fitted.
pub(crate) struct Encoder<F> {
    put: F,
    frames: usize,
    /// Of the latest module.
    range: Range<usize>,
    bias: usize,
}

impl<F: FnMut(&[&[u8]]) -> bool> Encoder<F> {
    pub fn new(put: F) -> Self {
        Self {
            put,
            frames: 0,
            range: 0..0,
            bias: 0,
        }
    }

    /// Adds a frame, and says whether there is room for more.
    pub fn push(&mut self, address: usize) -> bool {
        let offset = |bias| address.wrapping_sub(bias) as u64;
        let mut fitted = None;
        if self.range.contains(&address) {
            fitted = Some((self.put)(&[
                &[SAME_MODULE],
                &offset(self.bias).to_le_bytes(),
            ]));
        } else {
            module::find(address, &mut |it| {
                fitted = Some(self.put_frame(Some((it.path, it.build_id)), offset(it.bias)));
                (self.range, self.bias) = (it.range, it.bias);
            });
        }
        self.frames += 1;
        fitted.unwrap_or_else(|| self.put_frame(None, offset(0))) && self.frames < MOST_FRAMES
    }

    /// Adds a frame with the path and the build id of its `module`, and says whether it has fitted.
    pub fn put_frame(&mut self, module: Option<(&[u8], &[u8])>, offset: u64) -> bool {
        let offset = offset.to_le_bytes();
        let Some((path, build_id)) = module else {
            return (self.put)(&[&[NO_MODULE], &offset]);
        };
        let lens = [build_id, path].map(|it| (it.len() as u16).to_le_bytes());
        (self.put)(&[&[MODULE], &offset, lens.as_flattened(), build_id, path])
    }
}

/// The trace of the addresses that `walk` visits.
pub(crate) fn collect(walk: impl FnOnce(&mut dyn FnMut(usize) -> bool)) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = Encoder::new(|parts: &[&[u8]]| {
        let fits = bytes.try_reserve(parts.iter().map(|it| it.len()).sum());
        fits.map(|()| bytes.extend(parts.iter().copied().flatten()))
            .is_ok()
    });
    walk(&mut |address| encoder.push(address));
    bytes
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Frame<'a> {
    /// The path, which is empty for the executable, and the build id.
    pub module: Option<(&'a [u8], &'a [u8])>,
    pub offset: u64,
}

/// The frames of `bytes`, as far as those make sense.
pub(crate) fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    let mut latest = None;
    let next = move || {
        let mut take = |len| bytes.split_off(..len);
        let (tag, offset) = (take(1)?[0], u64::from_le_bytes(take(8)?.try_into().ok()?));
        let module = match tag {
            NO_MODULE => None,
            SAME_MODULE => Some(latest?),
            MODULE => {
                let mut len = || Some(u16::from_le_bytes(take(2)?.try_into().ok()?).into());
                let (id_len, path_len) = (len()?, len()?);
                let (build_id, path) = (take(id_len)?, take(path_len)?);
                Some(*latest.insert((path, build_id)))
            }
            _ => return None,
        };
        Some(Frame { module, offset })
    };
    std::iter::from_fn(next).take(MOST_FRAMES)
}
