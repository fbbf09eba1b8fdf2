//! The `member` role: a gossip cluster with a replicated store.
//!
//! `membership` and `replication` are pure. `gossiper` and `store::committer` give each a thread,
//! `net` and `http` carry their messages, and `node` holds what those share.

mod config;
mod embed;
mod error;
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
pub use error::StoreError;
pub use membership::{MemberInfo, Status};
pub use running::Running;
pub use uid::Uid;
pub use writes::Revision;

use crate::eventlog::Level;

/// No counter reaches this. JSON readers keep every digit up to it, and adding to it cannot overflow.
pub const MAX_COUNT: u64 = 1 << 53;
/// No counter rises faster.
const COUNTS_PER_MS: u64 = 256;

/// Counters from peers must be below this. It rises with the clock: under a fixed limit, a counter
/// that a faulty peer set just below it could never move again.
fn ceiling(wall_ms: u64) -> u64 {
    MAX_COUNT / 2 + wall_ms * COUNTS_PER_MS
}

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
