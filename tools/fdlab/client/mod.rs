//! Commands that talk to a running node (`kv`, `workers`).

mod connection;
#[cfg(feature = "cluster")]
mod dump;
mod flags;
pub(crate) mod kv;
#[cfg(feature = "cluster")]
mod member_kv;
pub(crate) mod workers;
