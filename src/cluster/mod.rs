//! The `member` role: a gossip cluster with a replicated store.
//!
//! Each folder imports only from those below it:
//!
//! - `port` takes connections, and sorts them into HTTP clients and peers.
//! - `http` holds the routes.
//! - `runtime` holds the threads, sockets and disk.
//! - `protocol` is pure: membership and replication.
//!
//! The files here only assemble them.

mod config;
mod embed;
pub(crate) mod http;
mod port;
pub(crate) mod protocol;
mod running;
pub(crate) mod runtime;

pub use config::MemberConfig;
pub(crate) use config::{QUIET_TIMING, USUAL_TIMING};
pub use embed::{Change, Changes, Entries, Entry, Events, Member, WatchError};
pub use protocol::error::StoreError;
pub use protocol::membership::{MemberInfo, Status};
pub use protocol::replication::Revision;
pub(crate) use running::RunningMember;
pub use runtime::events::MemberEvent;
pub use runtime::writer::WriteOptions;
