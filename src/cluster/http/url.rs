//! Percent-encoding.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');

/// For a path or a query.
pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// In a query, and only there, `+` is a space.
pub fn decode(text: &str, in_query: bool) -> Result<String, &'static str> {
    // Left as it is, a stray % would name another key than the client meant.
    let is_escape =
        |rest: &str| rest.get(..2).is_some_and(|it| it.bytes().all(|b| b.is_ascii_hexdigit()));
    if !text.split('%').skip(1).all(is_escape) {
        return Err("a % in the URL must be followed by two hexadecimal digits");
    }
    let text = if in_query { text.replace('+', " ").into() } else { std::borrow::Cow::from(text) };
    percent_decode_str(&text)
        .decode_utf8()
        .map(Into::into)
        .map_err(|_| "the URL does not decode to UTF-8")
}
