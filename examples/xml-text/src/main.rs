//! Extracts the text of a folder of XML files with libxml2, whose entities can read any file.
//!
//! `cargo run -p xml-text` makes such a folder, and reads it on a plain pool and then in a sandbox.
//! `cargo run -p xml-text -- FOLDER` reads yours, in the sandbox alone.

mod libxml2;
mod samples;

use anyhow::{Context as _, Result, ensure};
use multi_proc::{Context, Pool, PoolBuilder, Sandbox};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;
use std::{env, fs};

fn main() -> Result<()> {
    let plain = Pool::builder()
        .on_start(libxml2::load)
        .task_timeout(Duration::from_secs(10))
        .memory_limit(1 << 30);
    // glibc loads the converter for an encoding such as Shift_JIS when a document first needs it.
    let debian = format!("/usr/lib/{}-linux-gnu/gconv", env::consts::ARCH);
    let converters = [&debian, "/usr/lib64/gconv", "/usr/lib/gconv"];
    let converters = converters.into_iter().filter(|it| Path::new(it).is_dir());
    let confined = plain
        .clone()
        .sandbox(converters.fold(Sandbox::new(), Sandbox::read));

    if let Some(folder) = env::args_os().nth(1) {
        return print_texts(confined, folder.as_ref()).map(drop);
    }
    let top = tempfile::tempdir()?;
    let folder = top.path().join("documents");
    samples::write(&folder, &top.path().join("canary"))?;
    let mut has_leaked = false;
    for (title, builder) in [("On a plain pool", plain), ("In the sandbox", confined)] {
        println!("{title}:");
        has_leaked = (print_texts(builder, &folder)?.iter()).any(|it| it.contains(samples::CANARY));
        println!(
            "The canary's text has {}leaked.\n",
            if has_leaked { "" } else { "not " }
        );
    }
    ensure!(!has_leaked, "the sandbox has let it through");
    Ok(())
}

/// Prints a line for each XML file in `folder`, and gives the texts.
fn print_texts(builder: PoolBuilder, folder: &Path) -> Result<Vec<String>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot list {folder:?}"))?;
    let mut paths = entries
        .map(|it| Ok(it?.path()))
        .collect::<io::Result<Vec<_>>>()?;
    paths.retain(|it| {
        it.extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("xml"))
    });
    paths.sort();

    // The program reads each file, so that a worker needs no right to their folder.
    let documents = paths
        .iter()
        .map(|it| fs::read(it).map_err(|error| error.to_string()));
    let results = builder
        .build()?
        .map(&Context::new(), documents, |_, document| {
            libxml2::text_of(&document.map_err(anyhow::Error::msg)?)
        });
    for (path, result) in paths.iter().zip(&results) {
        let name = path.file_name().unwrap_or_default().display();
        // A value is the worker's to choose, and nothing has escaped it.
        match result {
            Ok(text) => writeln!(io::stdout(), "  {name}: {text:?}")?,
            Err(error) => writeln!(io::stdout(), "  {name}: {error}")?,
        }
    }
    Ok(results.into_iter().flatten().collect())
}
