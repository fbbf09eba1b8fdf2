//! Keeping other people's text harmless.

use std::fmt::Display;
use std::io::Write;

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

/// Writes a warning to stderr. Unlike `eprintln!`, it survives a closed or full stderr.
pub fn warn(message: impl Display) {
    super::stderr::write_warning(&printable(&message.to_string()));
}

/// Writes to stdout. A reader that has gone, as after `| head`, is not an error.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
