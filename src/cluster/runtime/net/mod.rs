//! Outgoing calls, and the framing, encryption and credentials that incoming ones share.

mod connection;
pub(crate) mod credentials;
pub(crate) mod http_client;
pub(crate) mod http_framing;
pub(crate) mod link;
pub(crate) mod pacer;
pub(crate) mod progress;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub(crate) mod tls;
pub(crate) mod tls_settings;
pub(crate) mod token;
pub(crate) mod transport;
