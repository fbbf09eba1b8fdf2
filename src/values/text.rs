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
/// The columns of a terminal that does not say.
pub const WIDTH: usize = 80;

/// Breaks a paragraph between words. It starts with `lead`, and its further lines are indented as far.
pub fn wrapped(text: &str, lead: &str, width: usize) -> String {
    let indent = lead.chars().count();
    let (mut lines, mut used) = (lead.to_owned(), indent);
    for word in text.split(' ') {
        let length = word.chars().count();
        if used > indent && used + 1 + length > width {
            lines += &format!("\n{:indent$}", "");
            used = indent;
        } else if used > indent {
            lines.push(' ');
            used += 1;
        }
        lines += word;
        used += length;
    }
    lines
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_break_between_words_under_their_lead() {
        assert_eq!(
            super::wrapped("a bb µµµ unbreakable c", "x: ", 7),
            "x: a bb\n   µµµ\n   unbreakable\n   c"
        );
    }
}
