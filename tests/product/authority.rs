//! Certificates for tests.

use crate::support::Dir;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Signs certificates. Its own is in `NAME.pem`.
pub(crate) struct Authority<'a> {
    dir: &'a Dir,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

impl<'a> Authority<'a> {
    pub(crate) fn new(dir: &'a Dir, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        dir.write(&format!("{name}.pem"), issuer.pem());
        Self { dir, issuer }
    }

    /// Writes `NAME.pem` and `NAME.key`, for 127.0.0.1 unless `adjust` says otherwise.
    pub(crate) fn sign(&self, name: &str, adjust: impl FnOnce(&mut CertificateParams)) {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        adjust(&mut params);
        let key = KeyPair::generate().unwrap();
        self.dir.write(&format!("{name}.pem"), params.signed_by(&key, &self.issuer).unwrap().pem());
        self.dir.write(&format!("{name}.key"), key.serialize_pem());
    }
}

/// The flags for the certificate `own`, and the authorities in `trusted`.
pub(crate) fn flags(own: &str, trusted: &str) -> String {
    format!("--tls_cert_file {own}.pem --tls_key_file {own}.key --tls_ca_file {trusted}.pem")
}
