//! Splits a command into words as a shell would, without running one.

/// Honours quotes and backslashes; expands nothing.
pub fn split(text: &str) -> Result<Vec<String>, &'static str> {
    shlex::split(text).ok_or("a quote is not closed, or it ends in a backslash")
}
