//! Outgoing calls, and the framing that incoming ones share.

mod address_book;
mod call_threads;
mod connection;
pub mod http_framing;
pub(crate) mod pacer;
pub(crate) mod progress;
pub(crate) mod transport;
