//! A certificate for servers on loopback, made as the manual says.

use fdlab_rig::launch::launcher::flag_words;
use kvnode_detector::secure::tls::Trust;
use kvnode_detector::secure::tls_settings::TlsSettings;
use kvnode_support::cli::{Context, Result, failed};
use std::path::{Path, PathBuf};
use std::process::Command;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../make-certs.sh");

/// The files of one certificate that every server shares.
pub(super) struct Certificates {
    pub cert: PathBuf,
    pub key: PathBuf,
    authority: PathBuf,
}

impl Certificates {
    /// It needs openssl. In a folder that has some already, it renews them.
    pub(super) fn make(folder: &Path) -> Result<Self> {
        let mut command = Command::new("sh");
        command.args([SCRIPT]).arg(folder).arg("127.0.0.1");
        let output = command.output().context("cannot run sh")?;
        if !output.status.success() {
            return failed(String::from_utf8_lossy(&output.stderr).trim());
        }
        let [cert, key, authority] =
            ["127.0.0.1.pem", "127.0.0.1.key", "ca.pem"].map(|name| folder.join(name));
        Ok(Self { cert, key, authority })
    }

    pub(super) fn node_flags(&self) -> Vec<String> {
        flag_words(&[
            ("tls_cert_file", &self.cert.display()),
            ("tls_key_file", &self.key.display()),
            ("tls_ca_file", &self.authority.display()),
        ])
    }

    pub(super) fn settings(&self) -> TlsSettings {
        TlsSettings::new(&self.cert, &self.key, &self.authority)
    }

    pub(super) fn trust(&self) -> Result<Trust> {
        Trust::load(&self.authority).context("the authority")
    }
}
