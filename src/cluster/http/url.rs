//! Percent-encoding.

/// Percent-encodes text for a path or a query.
pub fn encode(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~/".contains(&byte);
    text.bytes()
        .map(|byte| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}

/// In a query, and only there, `+` is a space.
pub fn decode(text: &str, in_query: bool) -> Result<String, &'static str> {
    let mut bytes = text.bytes();
    let mut decoded = Vec::with_capacity(text.len());
    while let Some(byte) = bytes.next() {
        decoded.push(match byte {
            b'%' => {
                let mut digit = || char::from(bytes.next()?).to_digit(16);
                digit()
                    .zip(digit())
                    .map(|(high, low)| (high * 16 + low) as u8)
                    .ok_or("a % in the URL must be followed by two hexadecimal digits")?
            }
            b'+' if in_query => b' ',
            _ => byte,
        });
    }
    String::from_utf8(decoded).map_err(|_| "the URL does not decode to UTF-8")
}
