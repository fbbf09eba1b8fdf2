//! The `member` role: a gossip cluster with a replicated store.
//!
//! `membership` and `replication` are pure. `gossiper` and `store::committer` give each a thread,
//! `net` and `http` carry their messages, and `node` holds what those share.

mod config;
mod embed;
mod gossiper;
pub mod http;
mod metrics;
pub mod net;
mod node;
pub mod protocol;
mod running;
mod store;
mod watchers;
mod writes;

pub use config::MemberConfig;
pub use embed::{Entries, Entry, Member};
pub use protocol::error::StoreError;
pub use protocol::membership::{MemberInfo, Status};
pub use protocol::replication;
pub use running::RunningMember;
pub use writes::Revision;
