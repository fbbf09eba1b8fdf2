//! Tokens as flags, for nodes and for their clients.

use super::token::TokenSource;
use kvnode_support::cli::{Args, Flag, Result, failed};

/// The file that the flag names, else the environment's variable.
pub fn token_source(args: &Args, flag: Flag, variable: &str) -> TokenSource {
    // Bytes that are no text must be refused as a token, and not pass for none.
    let set = std::env::var_os(variable).unwrap_or_default();
    match (args.text(flag), set.to_string_lossy().trim()) {
        (Some(path), _) => TokenSource::file(path),
        (None, "") => TokenSource::None,
        (None, token) => TokenSource::Fixed(token.into()),
    }
}

/// The token that a client presents: the first in the file that the flag names, else the
/// environment's.
pub fn token(args: &Args, flag: Flag, variable: &str) -> Result<Option<String>> {
    match token_source(args, flag, variable).load() {
        Ok(tokens) => Ok(tokens.all().first().cloned()),
        Err(why) if args.has(flag) => failed(format!("{flag}: {why}")),
        Err(why) => failed(format!("{variable}: {why}")),
    }
}
