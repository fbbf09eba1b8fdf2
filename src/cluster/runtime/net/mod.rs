//! Outgoing calls, and the framing and token check that incoming ones share.

mod connection;
pub(crate) mod http_client;
pub(crate) mod http_framing;
pub(crate) mod pacer;
pub(crate) mod progress;
pub(crate) mod token;
pub(crate) mod transport;
