//! TLS, by rustls: a node's two ends of it, and a client's.
//!
//! No session is resumed, so every connection shows a certificate that is valid now.

mod explain;
mod pem;
mod session;

pub(crate) use session::Session;

use super::tls_settings::TlsSettings;
use explain::explain;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, ClientConnection, ConfigBuilder, Error};
use rustls::{RootCertStore, ServerConfig, ServerConnection, client::WantsClientCert};
use std::io;
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// What a member asks for in its handshake (ALPN). Any other caller speaks HTTP.
const PEER_PROTOCOL: &[u8] = b"kvnode/1";

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn trusting(
    roots: &Arc<RootCertStore>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, Error> {
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots.clone()))
}

fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    host.to_owned().try_into().map_err(|_| format!("no certificate can name '{host}'"))
}

fn call(config: &Arc<ClientConfig>, host: &str) -> io::Result<Session> {
    let name = server_name(host).map_err(io::Error::other)?;
    let connection = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
    Ok(Session::new(connection.into()))
}

/// A node's certificate and authorities, checked against each other.
pub struct Tls {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
    callers: Arc<dyn ClientCertVerifier>,
    peer_name: Option<String>,
    expires_s: Option<u64>,
}

/// A caller's handshake that failed.
pub struct FailedHandshake {
    pub error: io::Error,
    /// Whether the caller said that it is a member.
    pub by_peer: bool,
}

impl Tls {
    /// Refuses a certificate that peers with the same authorities would refuse.
    pub(crate) fn load(settings: &TlsSettings, host: Option<&str>) -> Result<Self, String> {
        let TlsSettings { cert_file, key_file, ca_file, peer_name, .. } = settings;
        let roots = pem::authorities(ca_file).map_err(|why| format!("--tls_ca_file: {why}"))?;
        let chain =
            pem::certificates(cert_file).map_err(|why| format!("--tls_cert_file: {why}"))?;
        let key = pem::private_key(key_file).map_err(|why| format!("--tls_key_file: {why}"))?;
        let bad_ca = |error| format!("--tls_ca_file: {}: {error}", ca_file.display());
        let bad_key =
            |error: Error| format!("--tls_key_file: {}: {}", key_file.display(), explain(&error));
        let unfit = |error: Error| {
            format!(
                "--tls_cert_file: peers would refuse {}: {}",
                cert_file.display(),
                explain(&error)
            )
        };

        // HTTP clients need no certificate. A caller that says it is a member is asked for it later.
        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider());
        let callers = callers.allow_unauthenticated().build().map_err(bad_ca)?;
        let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider());
        let now = UnixTime::now();
        let servers = servers.build().map_err(bad_ca)?;
        if let Some(host) = host {
            let name = server_name(peer_name.as_deref().unwrap_or(host))?;
            servers.verify_server_cert(&chain[0], &chain[1..], &name, &[], now).map_err(unfit)?;
        }
        callers.verify_client_cert(&chain[0], &chain[1..], now).map_err(unfit)?;

        let mut server = (ServerConfig::builder_with_provider(provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                let builder = builder.with_client_cert_verifier(callers.clone());
                builder.with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(bad_key)?;
        server.alpn_protocols = vec![PEER_PROTOCOL.into(), b"http/1.1".into(), b"http/1.0".into()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        let expires_s = expiry(&*callers, &chain);
        let client = trusting(&roots).and_then(|builder| builder.with_client_auth_cert(chain, key));
        let mut client = client.map_err(bad_key)?;
        client.alpn_protocols = vec![PEER_PROTOCOL.into()];
        client.resumption = Resumption::disabled();
        let peer_name = peer_name.clone();
        Ok(Self { server: server.into(), client: client.into(), callers, peer_name, expires_s })
    }

    pub fn accept(&self, socket: &TcpStream) -> Result<Session, FailedHandshake> {
        let connection = ServerConnection::new(self.server.clone())
            .map_err(|error| FailedHandshake { error: io::Error::other(error), by_peer: false })?;
        let mut session = Session::new(connection.into());
        match session.shake_hands(socket) {
            Ok(()) => Ok(session),
            Err(error) => Err(FailedHandshake { error, by_peer: session.is_with_peer() }),
        }
    }

    /// A session whose handshake is still to be made.
    pub fn call(&self, host: &str) -> io::Result<Session> {
        call(&self.client, self.peer_name.as_deref().unwrap_or(host))
    }

    /// Whether a caller showed a certificate that these authorities accept now.
    pub(super) fn check_peer(&self, session: &Session) -> Result<(), String> {
        let (own, rest) = session.peer_certificates().split_first().ok_or("it showed none")?;
        let verdict = self.callers.verify_client_cert(own, rest, UnixTime::now());
        verdict.map(drop).map_err(|error| explain(&error))
    }

    /// When its certificate expires, in seconds since the Unix epoch.
    pub fn expires_s(&self) -> Option<u64> {
        self.expires_s
    }
}

/// rustls shows the date only in an error, so this asks about a time past any date.
fn expiry(verifier: &dyn ClientCertVerifier, chain: &[CertificateDer]) -> Option<u64> {
    let past_any_date = UnixTime::since_unix_epoch(Duration::from_secs(1 << 40));
    match verifier.verify_client_cert(&chain[0], &chain[1..], past_any_date) {
        Err(Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. })) => {
            Some(not_after.as_secs())
        }
        _ => None,
    }
}

/// The authorities that a client trusts.
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

impl Trust {
    /// From a PEM file.
    pub fn load(ca_file: &Path) -> Result<Self, String> {
        let config = trusting(&pem::authorities(ca_file)?).map_err(|error| error.to_string())?;
        Ok(Self(config.with_no_client_auth().into()))
    }

    /// A session whose handshake is still to be made.
    pub fn call(&self, host: &str) -> io::Result<Session> {
        call(&self.0, host)
    }
}
