//! Making a hostile process's text harmless to a terminal and to a log.

use std::fmt::Write;

/// Writes each control character of `text` as a Rust literal has it, such as `\n` or `\u{1b}`. So the
/// text stays on one line. Doing it twice changes no more.
pub fn escape_line(text: &mut String) {
    if text.contains(char::is_control) {
        let mut escaped = String::new();
        text.chars().for_each(|it| push(&mut escaped, it));
        *text = escaped;
    }
}

/// As [`escape_line`], but tabs and the ends of lines stay. A byte that is not UTF-8 becomes `\xff`.
pub fn escape_lines(bytes: &[u8]) -> String {
    let mut escaped = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid();
        for (at, character) in text.char_indices() {
            match matches!(character, '\t' | '\n') || text[at..].starts_with("\r\n") {
                true => escaped.push(character),
                false => push(&mut escaped, character),
            }
        }
        let _ = write!(escaped, "{}", chunk.invalid().escape_ascii());
    }
    escaped
}

fn push(escaped: &mut String, character: char) {
    match character.is_control() {
        true => escaped.extend(character.escape_default()),
        false => escaped.push(character),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_control_characters_change() {
        let mut text = "naïve \"\\\" 語\x1b[2J\u{9b}\r\n\t\0".to_owned();
        escape_line(&mut text);
        assert_eq!(text, r#"naïve "\" 語\u{1b}[2J\u{9b}\r\n\t\u{0}"#);
    }

    #[test]
    fn lines_keep_their_ends_and_tabs() {
        let escaped = escape_lines(b"a\tb\r\nover\rwritten\x08\n\x9b\xc3\xa9");
        assert_eq!(escaped, "a\tb\r\nover\\rwritten\\u{8}\n\\x9bé");
    }
}
