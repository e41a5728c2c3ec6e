//! Makes a documented item of each page, so that a new page is tested without being listed.

use std::fmt::Write;
use std::path::Path;
use std::{env, error, fs};

fn main() -> Result<(), Box<dyn error::Error>> {
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../../..");
    println!("cargo::rerun-if-changed=../../../docs");
    let mut pages = vec![root.join("README.md")];
    for entry in fs::read_dir(root.join("docs"))? {
        pages.push(entry?.path());
    }
    let mut items = String::new();
    for page in &pages {
        let file = page.file_name().and_then(|name| name.to_str());
        if let Some(name) = file.and_then(|name| name.strip_suffix(".md")) {
            let name = name.to_lowercase().replace('-', "_");
            if name == "sandbox" {
                writeln!(items, r#"#[cfg(target_os = "linux")]"#)?;
            }
            writeln!(items, "#[doc = include_str!({page:?})] mod {name} {{}}")?;
        }
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("pages.rs"),
        items,
    )?)
}
