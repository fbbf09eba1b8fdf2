//! Where a node's tokens and certificates come from.

use super::tls_settings::TlsSettings;
use super::token::TokenSource;
use std::fmt;
use std::path::PathBuf;

/// The tokens and TLS of a [`FailureDetector`](crate::star::FailureDetector) or a
/// [`Worker`](crate::star::Worker). By default there are none, which serves on loopback.
///
/// A file has one token a line, and is read again at each `reload`.
#[derive(Clone, Default)]
pub struct Security {
    #[doc(hidden)]
    pub cluster_tokens: TokenSource,
    #[doc(hidden)]
    pub client_tokens: TokenSource,
    #[doc(hidden)]
    pub read_tokens: TokenSource,
    pub tls: Option<TlsSettings>,
    pub insecure: bool,
    /// Strangers can reach the node, and so try to guess its tokens.
    #[doc(hidden)]
    pub is_exposed: bool,
}

impl Security {
    /// The secret that a leader and its workers share. It never crosses the network.
    #[must_use]
    pub fn cluster_token(self, token: &str) -> Self {
        Self { cluster_tokens: TokenSource::Fixed(token.into()), ..self }
    }

    /// The same from a file.
    #[must_use]
    pub fn cluster_token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { cluster_tokens: TokenSource::file(path), ..self }
    }

    /// A file of tokens for a leader's clients.
    #[must_use]
    pub fn client_token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { client_tokens: TokenSource::file(path), ..self }
    }

    /// A file of tokens with which a leader's clients may only read.
    #[must_use]
    pub fn read_token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { read_tokens: TokenSource::file(path), ..self }
    }

    /// Mutual TLS between a leader and its workers, and TLS for its clients.
    #[must_use]
    pub fn tls(self, settings: TlsSettings) -> Self {
        Self { tls: Some(settings), ..self }
    }

    /// Allows a leader to listen beyond loopback without a token, or with a short one.
    #[must_use]
    pub fn insecure(self, insecure: bool) -> Self {
        Self { insecure, ..self }
    }
}

/// Leaves out the tokens.
impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Security");
        shown.field("tls", &self.tls).field("insecure", &self.insecure).finish_non_exhaustive()
    }
}
