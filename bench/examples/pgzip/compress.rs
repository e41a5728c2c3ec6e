//! Read, compress in parallel, write in order.

use anyhow::Context as _;
use flate2::Compression;
use flate2::write::GzEncoder;
use multi_core::{Backend, Context, Stream};
use multi_proc::Pool;
use serde_bytes::ByteBuf;
use std::io::{self, Read, Write};

const BLOCK: usize = 1 << 20;

/// The level, and the bytes.
type Block = (u32, ByteBuf);

/// The blocks of `input`. There is at least one, since an empty file is not gzip. A failure to read
/// ends them, and is left in `failure`.
fn blocks(
    mut input: impl Read,
    level: u32,
    failure: &mut io::Result<()>,
) -> impl Iterator<Item = Block> {
    let mut has_ended = false;
    (0_u64..).map_while(move |index| {
        if has_ended {
            return None;
        }
        let mut bytes = Vec::with_capacity(BLOCK);
        let read = input.by_ref().take(BLOCK as u64).read_to_end(&mut bytes);
        *failure = read.map(drop);
        has_ended = bytes.len() < BLOCK;
        (failure.is_ok() && (index == 0 || !bytes.is_empty())).then(|| (level, bytes.into()))
    })
}

/// Each block becomes a member of its own, and `gzip -d` joins them.
fn compress(_: &Context, (level, bytes): Block) -> anyhow::Result<ByteBuf> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
    encoder.write_all(&bytes)?;
    Ok(encoder.finish()?.into())
}

fn write_all(members: Stream<'_, ByteBuf>, mut output: impl Write) -> anyhow::Result<()> {
    for member in members {
        output.write_all(&member.result?)?;
    }
    Ok(output.flush()?)
}

pub fn on_backend(
    backend: impl Backend<ByteBuf>,
    level: u32,
    input: impl Read + Send,
    output: impl Write,
) -> anyhow::Result<()> {
    let mut read = Ok(());
    let blocks = blocks(input, level, &mut read);
    backend.stream(blocks, compress, |members| write_all(members, output))?;
    read.context("cannot read the input")
}

pub fn on_pool(
    pool: &Pool,
    level: u32,
    input: impl Read + Send,
    output: impl Write,
) -> anyhow::Result<()> {
    let (context, mut read) = (Context::new(), Ok(()));
    let blocks = blocks(input, level, &mut read);
    pool.stream(&context, blocks, compress, |members| {
        write_all(members, output)
    })?;
    read.context("cannot read the input")
}
