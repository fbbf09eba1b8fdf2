//! The `member` role: a gossip cluster with a replicated store.
//!
//! `membership` and `replication` are pure. `gossiper` and `store::committer` give each a thread,
//! `net` and `http` carry their messages, and `node` holds what those share.

mod config;
mod embed;
mod gossiper;
pub mod http;
pub mod membership;
mod metrics;
pub mod net;
mod node;
pub mod replication;
mod running;
mod store;
mod uid;
mod watchers;
mod writes;

pub use config::MemberConfig;
pub use embed::{Entries, Entry, Member};
pub use membership::{MemberInfo, Status};
pub use running::Running;
pub use uid::Uid;
pub use writes::{Revision, StoreError};

use crate::eventlog::Level;

/// Counters from peers must be below this. No real one comes near, JSON readers keep every digit
/// up to it, and adding to it cannot overflow.
pub const MAX_COUNT: u64 = 1 << 53;

/// Something for the log, from code that has no log.
#[derive(Debug)]
pub struct Note {
    pub level: Level,
    pub event: &'static str,
    pub text: String,
}

impl Note {
    fn debug(event: &'static str, text: String) -> Self {
        Self { level: Level::Debug, event, text }
    }

    fn info(event: &'static str, text: String) -> Self {
        Self { level: Level::Info, event, text }
    }

    fn warning(event: &'static str, text: String) -> Self {
        Self { level: Level::Warn, event, text }
    }

    fn error(event: &'static str, text: String) -> Self {
        Self { level: Level::Error, event, text }
    }
}
