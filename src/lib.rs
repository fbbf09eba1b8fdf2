//! Heartbeat failure detection on blocking threads, for Linux.
//!
//! - [`PeerDetector`] pings one peer; a [`Responder`] answers it.
//! - [`FailureDetector`] takes heartbeats from many workers.
//!
//! [`Settings`] and a [`Policy`] say when silence means death. Timing threads inherit the
//! scheduling class of the thread that starts them; callbacks run outside the real-time class.

mod base;
mod detect;
mod eventlog;
mod node;
mod os;
mod pair;
mod star;
mod wire;

pub use detect::{Policy, Settings};
pub use pair::{PeerDetector, PeerEvent, Responder};
pub use star::{Cause, Failure, FailureDetector, Refused};

/// What this package's own binaries and tests need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    macro_rules! expose {
        ($($layer:ident),*) => { $(pub mod $layer { pub use crate::$layer::*; })* };
    }
    expose!(base, detect, eventlog, node, os, wire);
}
