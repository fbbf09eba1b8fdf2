//! Heartbeat failure detection on blocking threads, for Linux.
//!
//! - [`PeerDetector`] pings one peer; a [`Responder`] answers it.
//! - [`FailureDetector`] takes heartbeats from many workers; a [`Worker`] sends them.
//! - `Member` (feature `cluster`, on by default) joins a gossip cluster with a replicated store.
//!
//! [`Settings`] and a [`Policy`] say when silence means death. Timing threads inherit the
//! scheduling class of the thread that starts them; callbacks run outside the real-time class,
//! unless [`Settings::race_at_deadline`] is set.
#![warn(missing_docs)]

#[doc(hidden)]
pub mod node;

#[cfg(feature = "cluster")]
pub use kvnode_cluster::{
    Change, Changes, Entries, Entry, Events, Member, MemberConfig, MemberEvent, WatchError,
    WriteOptions,
};
pub use kvnode_detector::detect::{Policy, Settings};
pub use kvnode_detector::pair::{PeerDetector, PeerEvent, Responder};
pub use kvnode_detector::secure::Security;
pub use kvnode_detector::secure::tls_settings::{TlsMode, TlsSettings};
pub use kvnode_detector::star::{Cause, Failure, FailureDetector, Refused, Worker, WorkerInfo};
#[cfg(feature = "cluster")]
pub use kvnode_protocol::{
    error::StoreError,
    membership::{MemberInfo, Status},
    replication::Revision,
};
pub use kvnode_values::tags::{TagError, Tags};
