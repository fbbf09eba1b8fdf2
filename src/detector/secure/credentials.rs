//! A node's tokens and certificates, which can be read again while it runs.

use super::Security;
use super::tls::{Session, Tls};
use super::tls_settings::TlsMode;
use super::token::{TokenKind, TokenSource, Tokens};
use std::io;
use std::sync::{Arc, PoisonError, RwLock};

/// Beyond loopback. A recording lets someone test guesses as fast as their hardware allows.
const MIN_TOKEN_BYTES: usize = 16;

impl Security {
    /// `host` is what peers call this node, if that is known; its certificate must name it. The error is
    /// `InvalidData` for a bad file, and `InvalidInput` for tokens that cannot go together.
    #[doc(hidden)]
    pub fn load(&self, host: Option<&str>) -> io::Result<Credentials> {
        let bad_file = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        let misuse = |why| io::Error::new(io::ErrorKind::InvalidInput, why);
        let tokens = |kind: &str, source: &TokenSource| match source {
            TokenSource::File { .. } => {
                source.load().map_err(|why| bad_file(format!("--{kind}_token_file: {why}")))
            }
            _ => source.load().map_err(misuse),
        };
        let credentials = Credentials {
            cluster_tokens: tokens("cluster", &self.cluster_tokens)?,
            client_tokens: tokens("client", &self.client_tokens)?,
            read_tokens: tokens("read", &self.read_tokens)?,
            tls: self.tls.as_ref().map(|tls| Tls::load(tls, host)).transpose().map_err(bad_file)?,
            tls_mode: self.tls.as_ref().map(|tls| tls.mode),
        };
        credentials
            .check_tokens(self.is_exposed && !self.insecure)
            .map(|()| credentials)
            .map_err(misuse)
    }
}

/// What a node presents and accepts, as of one reading of its files.
pub struct Credentials {
    cluster_tokens: Tokens,
    pub client_tokens: Tokens,
    pub read_tokens: Tokens,
    pub tls: Option<Tls>,
    tls_mode: Option<TlsMode>,
}

impl Credentials {
    fn check_tokens(&self, must_be_long: bool) -> Result<(), String> {
        let share = |a: &Tokens, b: &Tokens| a.all().iter().any(|token| b.contains(token));
        let Self { cluster_tokens, client_tokens, read_tokens, .. } = self;
        let mut all =
            [cluster_tokens, client_tokens, read_tokens].into_iter().flat_map(Tokens::all);
        if must_be_long && all.any(|token| token.len() < MIN_TOKEN_BYTES) {
            Err(format!(
                "beyond loopback, a token of under {MIN_TOKEN_BYTES} characters can be guessed; make one \
                 with: openssl rand -hex 32"
            ))
        } else if share(cluster_tokens, client_tokens) {
            Err("the cluster token and the client token must differ".into())
        } else if share(read_tokens, cluster_tokens) || share(read_tokens, client_tokens) {
            Err("the read-only token must differ from the other tokens".into())
        } else if client_tokens.is_empty() && !read_tokens.is_empty() {
            Err("a read-only token needs a client token too, or anyone could write".into())
        } else {
            Ok(())
        }
    }

    /// A lone token may start with `#`. One that comes to do so at a reload has been commented out.
    fn tokens_like_comments(&self) -> Vec<String> {
        let all = [&self.cluster_tokens, &self.client_tokens, &self.read_tokens].map(Tokens::all);
        all.into_iter().flatten().filter(|token| token.starts_with('#')).cloned().collect()
    }

    pub fn requires_tls(&self) -> bool {
        self.tls_mode == Some(TlsMode::Require)
    }

    /// What to call peers with, unless they are called in the clear.
    pub fn tls_for_calls(&self) -> Option<&Tls> {
        self.tls.as_ref().filter(|_| self.tls_mode != Some(TlsMode::Accept))
    }

    pub(crate) fn tokens(&self, kind: TokenKind) -> &Tokens {
        match kind {
            TokenKind::Cluster => &self.cluster_tokens,
            TokenKind::Client => &self.client_tokens,
            TokenKind::Read => &self.read_tokens,
        }
    }

    /// Whether a caller with this session, or with none, may be a member or a worker as far as TLS
    /// goes. If not, what to tell it.
    pub fn check_certificate(&self, session: Option<&Session>) -> Result<(), String> {
        match self.tls.as_ref().zip(session) {
            Some((tls, session)) => (tls.check_peer(session))
                .map_err(|why| format!("the caller's certificate is not accepted: {why}")),
            None if self.requires_tls() => {
                Err("this node must be called over TLS; give the caller --tls_cert_file".into())
            }
            None => Ok(()),
        }
    }
}

/// Holds the credentials that are in force.
pub struct Keyring {
    sources: Security,
    host: Option<String>,
    /// Timing threads read it, and only a reload can make them wait.
    current: RwLock<Arc<Credentials>>,
}

impl Keyring {
    /// See `Security::load`.
    pub fn load(sources: Security, host: Option<&str>) -> io::Result<Arc<Self>> {
        let current = RwLock::new(sources.load(host)?.into());
        Ok(Arc::new(Self { sources, host: host.map(Into::into), current }))
    }

    pub fn current(&self) -> Arc<Credentials> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Reads every file again. If any is bad, all the old credentials stay. False if there is none.
    pub fn reload(&self) -> io::Result<bool> {
        let Security { cluster_tokens, client_tokens, read_tokens, tls, .. } = &self.sources;
        let is_file = |source: &&TokenSource| matches!(source, TokenSource::File { .. });
        if tls.is_none() && ![cluster_tokens, client_tokens, read_tokens].iter().any(is_file) {
            return Ok(false);
        }
        let loaded = Arc::new(self.sources.load(self.host.as_deref())?);
        let old = self.current();
        let [before, after] = [&*old, &loaded].map(Credentials::tokens_like_comments);
        if after.iter().any(|token| !before.contains(token)) {
            let why = "a token file holds nothing but a line that starts with #; add a token";
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        }
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = loaded;
        Ok(true)
    }
}
