//! Reading other people's text, and keeping it harmless.

use serde::Serialize;

/// A line without the blanks around it. Concatenated files carry a byte order mark each; a crash or a
/// rotation can leave NULs.
pub fn trim(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\x1a'))
}

/// The first `limit` bytes or fewer, cut between characters.
pub fn clip(text: &str, limit: usize) -> &str {
    let end = (0..=limit.min(text.len())).rev().find(|&at| text.is_char_boundary(at));
    &text[..end.unwrap_or(0)]
}

/// The text with control characters spelled out, so that it cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Appends a value as one line of compact JSON.
pub fn write_line(value: &impl Serialize, out: &mut Vec<u8>) {
    serde_json::to_writer(&mut *out, value).expect("messages have string keys");
    out.push(b'\n');
}
