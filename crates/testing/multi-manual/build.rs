//! Makes a documented item of each page, so that a new page is tested without being listed.
//!
//! Two kinds of block are special. One marked `rust,shared` is put before each later program of its page.
//! One marked `output` is what the program before it must print.

use std::fmt::Write;
use std::path::Path;
use std::{env, error, fs};

/// The language and the text of each fenced block.
fn blocks(page: &str) -> Vec<(&str, &str)> {
    let fenced = page.split("\n```").skip(1).step_by(2);
    fenced.filter_map(|block| block.split_once('\n')).collect()
}

fn doctests(page: &str) -> Result<String, std::fmt::Error> {
    let (blocks, mut shared, mut tests) = (blocks(page), "", String::new());
    for (at, &(language, code)) in blocks.iter().enumerate() {
        match (language, blocks.get(at + 1)) {
            ("rust,shared", _) => shared = code,
            ("rust", Some(("output", output))) => {
                let code = code.replace("fn main(", "fn program(");
                let main =
                    format!("fn main() {{ multi_manual::assert_prints(program, {output:?}) }}");
                writeln!(tests, "```\n{shared}\n{code}\n{main}\n```")?;
            }
            ("rust", _) => writeln!(tests, "```\n{shared}\n{code}\n```")?,
            _ => assert!(
                !language.starts_with("rust"),
                "{language} would not be tested"
            ),
        }
    }
    Ok(tests)
}

fn main() -> Result<(), Box<dyn error::Error>> {
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../../..");
    println!("cargo::rerun-if-changed=../../../docs");
    println!("cargo::rerun-if-changed=../../../README.md");
    let mut pages = vec![root.join("README.md")];
    for entry in fs::read_dir(root.join("docs"))? {
        pages.push(entry?.path());
    }
    let mut items = String::new();
    for page in &pages {
        let file = page.file_name().and_then(|name| name.to_str());
        if let Some(name) = file.and_then(|name| name.strip_suffix(".md")) {
            let name = name.to_lowercase().replace('-', "_");
            if name == "guide" {
                writeln!(
                    items,
                    r#"#[cfg(all(target_os = "linux", target_env = "gnu"))]"#
                )?;
            }
            let tests = doctests(&fs::read_to_string(page)?)?;
            writeln!(items, "#[doc = {tests:?}] mod {name} {{}}")?;
        }
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("pages.rs"),
        items,
    )?)
}
