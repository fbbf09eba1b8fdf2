//! Outgoing calls, and the framing and token check that incoming ones share.

pub mod http_client;
pub mod http_framing;
pub mod token;
pub mod transport;
