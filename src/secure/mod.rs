//! Tokens and TLS, for the star and the cluster alike.
#![cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "only members use all of it"))]

pub(crate) mod credentials;
#[cfg_attr(not(feature = "tokens"), path = "no_mac.rs")]
mod mac;
mod settings;
pub(crate) mod signer;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub(crate) mod tls;
pub(crate) mod tls_settings;
pub(crate) mod token;

pub use settings::Security;
