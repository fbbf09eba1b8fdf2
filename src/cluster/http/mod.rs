//! A member's HTTP/1.1 server: one connection's requests, access control, and the routes.

pub(crate) mod access;
mod builders;
mod date;
pub mod etag;
pub(crate) mod events;
pub(crate) mod kv;
mod long_poll;
pub(crate) mod members;
pub(crate) mod metrics;
pub mod request;
mod response;
pub(crate) mod routes;
pub(crate) mod server;
pub(crate) mod tags;
mod unsupported;
pub mod url;
