//! Stands in for `mac` in a build without tokens.

use std::io;

const MISSING: &str = "tokens need a build with the default features";

/// It cannot be made.
#[derive(Clone)]
pub(super) enum MacKey {}

impl MacKey {
    pub(super) fn new(_: &str) -> Result<Self, String> {
        Err(MISSING.into())
    }

    pub(super) fn sign(&self, _: &str, _: &[u8]) -> u128 {
        match *self {}
    }
}

pub(super) fn nonce() -> io::Result<u128> {
    Err(io::Error::other(MISSING))
}
