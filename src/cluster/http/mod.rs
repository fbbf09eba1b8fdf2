//! A member's HTTP/1.1 server: one connection's requests, access control, and the routes.

pub mod access;
pub mod kv;
pub mod members;
pub mod metrics;
pub mod request;
mod response;
pub mod routes;
pub mod server;
pub mod url;
