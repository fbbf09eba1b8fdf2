//! Splits a command into words as a shell would, without running one.

/// Honours quotes and backslashes; expands nothing.
pub fn split(text: &str) -> Result<Vec<String>, &'static str> {
    let mut words = Vec::new();
    let mut word = None::<String>;
    let mut quote = None;
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (None, '\'' | '"') => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            (Some(open), _) if c == open => quote = None,
            (None, '\\') => {
                word.get_or_insert_default().push(chars.next().ok_or("it ends in a backslash")?)
            }
            (Some('"'), '\\') => {
                word.get_or_insert_default()
                    .push(chars.next_if(|c| "\"\\$".contains(*c)).unwrap_or(c));
            }
            (None, _) if c.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    if quote.is_some() { Err("a quote is not closed") } else { Ok(words) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn quotes_keep_words_together() {
        let words = super::split(r#" a  'b "c' "d \" \n" e\ f '' "#).unwrap();
        assert_eq!(words, ["a", "b \"c", "d \" \\n", "e f", ""]);
        assert!(super::split("a 'b").is_err());
    }
}
