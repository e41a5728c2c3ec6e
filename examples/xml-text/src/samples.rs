//! A folder of documents, of which one is hostile.

use std::path::Path;
use std::{fs, io};

pub const CANARY: &str = "the-canary-has-sung";

const GOOD: [(&str, &[u8]); 6] = [
    (
        "book.xml",
        b"<book><title>Salt &amp; Iron</title> <p>It began <em>late</em>.</p></book>",
    ),
    (
        "entity.xml",
        b"<!DOCTYPE a [<!ENTITY firm 'Acme Ltd'>]><a>From &firm;, with <![CDATA[<care>]]></a>",
    ),
    (
        "latin-1.xml",
        b"<?xml version='1.0' encoding='ISO-8859-1'?><a>Gr\xfc\xdfe</a>",
    ),
    (
        "shift-jis.xml",
        b"<?xml version='1.0' encoding='Shift_JIS'?><a>\x93\xfa\x96\x7b\x8c\xea</a>",
    ),
    ("utf-16.xml", b"\xff\xfe<\0a\0>\0\xa9\x03<\0/\0a\0>\0"),
    (
        "windows-1252.xml",
        b"<?xml version='1.0' encoding='windows-1252'?><a>\x93\x805\x94</a>",
    ),
];

/// Writes the documents into `folder`, and the file that the hostile one names at `canary`.
pub fn write(folder: &Path, canary: &Path) -> io::Result<()> {
    fs::create_dir(folder)?;
    fs::write(canary, CANARY)?;
    // An entity names a file by a URI.
    let escape = |&byte: &u8| match byte {
        b'/' => "/".to_owned(),
        _ => format!("%{byte:02x}"),
    };
    let uri = String::from_iter(canary.as_os_str().as_encoded_bytes().iter().map(escape));
    let hostile =
        format!("<!DOCTYPE a [<!ENTITY file SYSTEM 'file://{uri}'>]><a>Invoice &file;</a>");
    fs::write(folder.join("hostile.xml"), hostile)?;
    (GOOD.iter()).try_for_each(|(name, bytes)| fs::write(folder.join(name), bytes))
}
