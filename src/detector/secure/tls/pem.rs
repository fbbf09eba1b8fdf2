//! Reads certificates and keys from PEM files.

use super::explain::explain;
use kvnode_support::disk::small_file::read_small;
use kvnode_values::text::trim;
use rustls::RootCertStore;
use rustls::pki_types::pem::{Error, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::Path;
use std::sync::Arc;

const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// The file's lines, without whatever an editor has put around them.
fn text(path: &Path) -> Result<String, String> {
    let text = read_small(path, MAX_FILE_BYTES)
        .map_err(|error| format!("cannot read {} as PEM text: {error}", path.display()))?;
    Ok(text.lines().map(trim).collect::<Vec<_>>().join("\n"))
}

/// No error repeats any of the file's text, which may be a key's.
fn damaged(path: &Path) -> String {
    format!("{} is damaged or cut short: it is not whole PEM", path.display())
}

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = text(path)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    match found.map_err(|_| damaged(path))? {
        none if none.is_empty() && text.contains("PRIVATE KEY") => {
            Err(format!("{} holds a private key, and no certificate", path.display()))
        }
        none if none.is_empty() => {
            Err(format!("{} has no BEGIN CERTIFICATE line; it must be PEM", path.display()))
        }
        certificates => Ok(certificates),
    }
}

pub(super) fn authorities(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for (certificate, number) in certificates(path)?.into_iter().zip(1..) {
        let bad = |error| format!("{}: certificate {number}: {}", path.display(), explain(&error));
        roots.add(certificate).map_err(bad)?;
    }
    Ok(roots.into())
}

pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = text(path)?;
    let name = path.display();
    if text.contains("BEGIN ENCRYPTED") || text.contains(",ENCRYPTED") {
        return Err(format!("{name} has a passphrase; take it off with openssl pkey"));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        Error::NoItemsFound => format!("{name} has no BEGIN PRIVATE KEY line"),
        _ => damaged(path),
    })
}
