//! Commands that talk to a running node (`kv`, `members`, `workers`).

#[cfg(feature = "cluster")]
mod backup;
mod connection;
#[cfg(feature = "cluster")]
pub mod dump;
mod flags;
#[cfg(feature = "cluster")]
mod follow;
pub(crate) mod kv;
#[cfg(feature = "cluster")]
pub mod member_client;
#[cfg(feature = "cluster")]
mod member_kv;
#[cfg(feature = "cluster")]
pub(crate) mod members;
pub(crate) mod workers;
