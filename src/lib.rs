//! Heartbeat failure detection on blocking threads, for Linux.
//!
//! - [`PeerDetector`] pings one peer; a [`Responder`] answers it.
//! - [`FailureDetector`] takes heartbeats from many workers.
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
mod node;
mod os;
mod pair;
mod race;
mod star;
mod wire;

#[cfg(feature = "cluster")]
pub use cluster::{Entries, Entry, Member, MemberConfig, MemberInfo, Revision, Status, StoreError};
pub use detect::{Policy, Settings};
pub use pair::{PeerDetector, PeerEvent, Responder};
pub use star::{Cause, Failure, FailureDetector, Refused};

#[doc(hidden)]
pub mod internal;
