//! The target for libFuzzer, which `.ci/slow fuzz` builds with `--cfg fuzzing`.
//!
//! Built without that, it writes the first inputs into the folder that it is given.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| multi_fuzz::feed(bytes));

#[cfg(not(fuzzing))]
fn main() -> anyhow::Result<()> {
    use anyhow::Context;
    let folder = std::env::args_os().nth(1);
    let folder = std::path::PathBuf::from(folder.context("usage: fuzz-decoder FOLDER")?);
    std::fs::create_dir_all(&folder)?;
    for (number, bytes) in multi_fuzz::sound_messages().iter().enumerate() {
        std::fs::write(folder.join(format!("sound-{number}")), bytes)?;
    }
    Ok(())
}
