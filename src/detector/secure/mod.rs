//! Tokens and TLS, for the star and the cluster alike.

pub mod credentials;
pub mod flags;
#[cfg_attr(not(feature = "tokens"), path = "no_mac.rs")]
mod mac;
mod settings;
pub mod signer;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub mod tls;
pub mod tls_settings;
pub mod token;

pub use settings::Security;
