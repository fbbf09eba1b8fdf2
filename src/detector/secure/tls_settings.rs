//! How TLS is set up. A build without it reads the same settings, and refuses them.

use std::path::PathBuf;

/// How far a node insists on TLS. A running cluster or star goes through these in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsMode {
    /// It takes TLS and plain connections alike, and calls its peers in the clear.
    Accept,
    /// It takes both, and calls its peers over TLS.
    Call,
    /// It takes only plain heartbeats, `/health` and `/ready` in the clear.
    #[default]
    Require,
}

/// A node's certificate, and the authority that it trusts. The files are PEM.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "tls"), allow(dead_code))]
pub struct TlsSettings {
    #[doc(hidden)]
    pub cert_file: PathBuf,
    #[doc(hidden)]
    pub key_file: PathBuf,
    #[doc(hidden)]
    pub ca_file: PathBuf,
    pub peer_name: Option<String>,
    pub mode: TlsMode,
}

impl TlsSettings {
    /// The certificate serves both ends of a connection, and must name the advertised host. Any
    /// certificate that an authority in `ca_file` has signed is taken for a member's or a worker's.
    pub fn new(
        cert_file: impl Into<PathBuf>,
        key_file: impl Into<PathBuf>,
        ca_file: impl Into<PathBuf>,
    ) -> Self {
        Self {
            cert_file: cert_file.into(),
            key_file: key_file.into(),
            ca_file: ca_file.into(),
            peer_name: None,
            mode: TlsMode::default(),
        }
    }

    /// A name that every member's certificate has, and that is checked in place of its host. It
    /// suits members whose addresses change.
    #[must_use]
    pub fn peer_name(self, name: &str) -> Self {
        Self { peer_name: Some(name.into()), ..self }
    }

    /// How far it insists on TLS; by default, all the way.
    #[must_use]
    pub fn mode(self, mode: TlsMode) -> Self {
        Self { mode, ..self }
    }
}
