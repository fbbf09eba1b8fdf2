//! The `member` role: a gossip cluster with a replicated store.
//!
//! Each folder imports only from those below it:
//!
//! - `port` takes connections, and sorts them into HTTP clients and peers.
//! - `http` holds the routes.
//! - `runtime` holds the threads, sockets and disk.
//!
//! The files here only assemble them. The protocols themselves are in `kvnode_protocol`.
#![cfg(feature = "default")]

mod config;
mod embed;
pub mod http;
mod port;
mod running;
pub mod runtime;

pub use config::MemberConfig;
pub use config::{QUIET_TIMING, USUAL_TIMING};
pub use embed::{Change, Changes, Entries, Entry, Events, Member, WatchError};
pub use running::RunningMember;
pub use runtime::events::MemberEvent;
pub use runtime::writer::WriteOptions;
