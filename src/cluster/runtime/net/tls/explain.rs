//! rustls's errors, in words that say what to mend.

use rustls::AlertDescription as Alert;
use rustls::{CertificateError, Error, InconsistentKeys};
use std::io;

const FOREIGN: &str = "is not signed by an authority in";

pub(super) fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(error) => explain_certificate(error),
        Error::AlertReceived(Alert::CertificateExpired) => {
            "our certificate has expired, or is not valid yet by its clock".into()
        }
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            format!("our certificate {FOREIGN} its --tls_ca_file")
        }
        Error::AlertReceived(Alert::BadCertificate) => {
            "our certificate is not accepted; does it name the address that was called?".into()
        }
        Error::InvalidMessage(_) => "the other end does not speak TLS".into(),
        Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
            "it is not the key of the certificate in --tls_cert_file".into()
        }
        other => other.to_string(),
    }
}

fn explain_certificate(error: &CertificateError) -> String {
    match error {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            format!("the certificate {FOREIGN} --tls_ca_file")
        }
        CertificateError::ExpiredContext { time, not_after } => {
            let ago = time.as_secs().saturating_sub(not_after.as_secs());
            format!("the certificate expired {ago} s ago")
        }
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "the certificate's extendedKeyUsage must allow both serverAuth and clientAuth".into()
        }
        CertificateError::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
            "the certificate is an authority's own; a member's own must come first in its file"
                .into()
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            // rustls gives each as `DnsName("a")` or `IpAddress(::1)`.
            let names = presented.iter().filter_map(|name| name.split(['(', ')']).nth(1));
            let names = names.map(|name| name.trim_matches('"')).collect::<Vec<_>>().join(", ");
            format!(
                "the certificate is not valid for name {}, only for: {names}",
                expected.to_str()
            )
        }
        CertificateError::BadEncoding => "the certificate is damaged".into(),
        other => other.to_string(),
    }
}

/// `PermissionDenied` if one end would not talk to the other, so that nothing was acted on.
pub(super) fn to_io_error(error: &Error, in_handshake: bool) -> io::Error {
    // In TLS 1.3 a caller's handshake ends before the other end has judged its certificate.
    let certificate_refused = matches!(
        error,
        Error::AlertReceived(
            Alert::BadCertificate
                | Alert::CertificateExpired
                | Alert::CertificateUnknown
                | Alert::DecryptError
                | Alert::UnknownCA
                | Alert::UnsupportedCertificate
        )
    );
    let kind = if in_handshake || certificate_refused {
        io::ErrorKind::PermissionDenied
    } else {
        io::ErrorKind::ConnectionAborted
    };
    io::Error::new(kind, format!("TLS: {}", explain(error)))
}
