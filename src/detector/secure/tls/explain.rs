//! rustls's errors, in words that say what to mend.

use rustls::AlertDescription as Alert;
use rustls::{CertificateError, Error, InconsistentKeys};
use std::io;

const KEYS: &str = "ECDSA on P-256 or P-384, Ed25519, or RSA of 2,048 to 4,096 bits";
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
        Error::General(why) if why.contains("private key") => {
            format!("this kind of key is not supported; use {KEYS}")
        }
        Error::AlertReceived(Alert::CertificateUnknown | Alert::UnsupportedCertificate) => {
            "our certificate is not accepted; the other end logs why".into()
        }
        Error::AlertReceived(alert) => {
            format!("the other end broke off, with alert {}", u8::from(*alert))
        }
        Error::PeerIncompatible(_) => {
            "the other end has no version, cipher or kind of key in common with this one".into()
        }
        Error::General(why) => why.clone(),
        _ => "the other end broke the protocol".into(),
    }
}

/// rustls passes these on from its verifier, by name alone.
const OTHER_FAULTS: &[(&str, &str)] = &[
    (
        "CaUsedAsEndEntity",
        "is self-signed with CA:TRUE, or an authority's own; a node needs one that an authority has \
         signed, first in its file, as from tools/make-certs.sh",
    ),
    (
        "UnsupportedCertVersion",
        "is of version 1, which has no names; sign it with a subjectAltName, as \
         tools/make-certs.sh does",
    ),
    ("EndEntityUsedAsCa", "is signed by one that lacks basicConstraints CA:TRUE"),
    ("PathLenConstraint", "has more authorities above it than their pathlen allows"),
    ("NameConstraint", "has a name that its authority's nameConstraints do not allow"),
    ("CriticalExtension", "has a critical extension that is not supported"),
    ("", "is malformed; make another, as with tools/make-certs.sh"),
];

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
        CertificateError::NotValidYetContext { time, not_before } => {
            let wait = not_before.as_secs().saturating_sub(time.as_secs());
            format!("the certificate is not valid yet, for another {wait} s; check the clocks")
        }
        CertificateError::UnsupportedSignatureAlgorithmContext { .. }
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => format!(
            "the certificate's signature is of a kind that is not supported; sign with SHA-256, \
             and give the authority a key that is {KEYS}"
        ),
        CertificateError::NotValidForNameContext { expected, presented }
            if presented.is_empty() =>
        {
            format!(
                "the certificate has no subjectAltName, and needs one for {}; its CN does not count",
                expected.to_str()
            )
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            // rustls gives each as `DnsName("a")` or `IpAddress(::1)`.
            let names = presented.iter().filter_map(|name| name.split(['(', ')']).nth(1));
            let names = names.map(|name| name.trim_matches('"')).collect::<Vec<_>>().join(", ");
            let expected = expected.to_str();
            let is_mistyped = names.split(", ").any(|name| name == expected);
            let hint = if is_mistyped { "; an address needs IP: and not DNS:" } else { "" };
            format!("the certificate is not valid for name {expected}, only for: {names}{hint}")
        }
        CertificateError::BadEncoding => "the certificate is damaged".into(),
        other => {
            let name = format!("{other:?}");
            let known = OTHER_FAULTS.iter().find(|(fault, _)| name.contains(fault));
            format!("the certificate {}", known.map_or("", |(_, words)| words))
        }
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
