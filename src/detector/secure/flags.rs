//! Tokens as flags, for nodes and for their clients.

use super::token::TokenSource;
use kvnode_support::cli::{Args, Flag, Result, failed};

/// The file that the flag names, else the environment's variable.
pub fn token_source(args: &Args, flag: Flag, variable: &str) -> TokenSource {
    match (args.text(flag), std::env::var(variable)) {
        (Some(path), _) => TokenSource::File(path.into()),
        (None, Ok(token)) if !token.trim().is_empty() => TokenSource::Fixed(token.trim().into()),
        (None, _) => TokenSource::None,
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
