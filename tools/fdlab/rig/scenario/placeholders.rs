//! Finds the `{placeholders}` in a text. Any other brace is plain text, and so is `${NAME}`.

fn is_name(text: &str) -> bool {
    text.starts_with(char::is_alphabetic)
        && text.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
}

/// Replaces each with what `value_of` gives, which is not looked at again. `{{name}}` becomes `{name}`.
pub(super) fn expand(
    text: &str,
    mut value_of: impl FnMut(&str) -> Result<String, String>,
) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('{') {
        expanded += before;
        let doubled = after.strip_prefix('{').and_then(|inner| inner.split_once("}}"));
        let single = after.split_once('}').filter(|_| !before.ends_with('$'));
        rest = if let Some((name, after)) = doubled.filter(|(name, _)| is_name(name)) {
            expanded += &format!("{{{name}}}");
            after
        } else if let Some((name, after)) = single.filter(|(name, _)| is_name(name)) {
            expanded += &value_of(name)?;
            after
        } else {
            expanded.push('{');
            after
        };
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    #[test]
    fn json_and_shell_variables_keep_their_braces() {
        let text = r#"{"a":{"port":{port}}} ${HOME} {{print}} {n0.port.peer} {"#;
        let expanded = super::expand(text, |name| Ok(format!("<{{{name}}}>")));
        assert_eq!(
            expanded.unwrap(),
            r#"{"a":{"port":<{port}>}} ${HOME} {print} <{n0.port.peer}> {"#
        );
    }
}
