//! Heartbeat failure detection on blocking threads, for Linux.
//!
//! - [`PeerDetector`] pings one peer; a [`Responder`] answers it.
//! - [`FailureDetector`] takes heartbeats from many workers; a [`Worker`] sends them.
//! - `Member` (feature `cluster`, on by default) joins a gossip cluster with a replicated store.
//!
//! [`Settings`] and a [`Policy`] say when silence means death. Timing threads inherit the
//! scheduling class of the thread that starts them; callbacks run outside the real-time class,
//! unless [`Settings::race_at_deadline`] is set.

mod base;
#[cfg(feature = "cluster")]
mod cluster;
mod detect;
mod eventlog;
mod hook;
mod metrics;
mod node;
mod os;
mod pair;
mod race;
mod secure;
mod star;
mod wire;

pub use base::tags::{TagError, Tags};
#[cfg(feature = "cluster")]
pub use cluster::{
    Change, Changes, Entries, Entry, Events, Member, MemberConfig, MemberEvent, MemberInfo,
    Revision, Status, StoreError, WatchError, WriteOptions,
};
pub use detect::{Policy, Settings};
pub use pair::{PeerDetector, PeerEvent, Responder};
pub use secure::Security;
pub use secure::tls_settings::{TlsMode, TlsSettings};
pub use star::{Cause, Failure, FailureDetector, Refused, Worker, WorkerInfo};

#[doc(hidden)]
pub mod internal;
