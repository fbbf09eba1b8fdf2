//! The pair: a detector that pings one peer, and the server that answers pings, GET and SET.

mod acks;
mod addresses;
mod checker;
mod connection;
mod crash;
mod detector;
mod dialer;
mod embed;
mod handoff;
mod pinger;
mod raced_socket;
mod reader;
mod responder;
mod store;
mod target;
mod unread;

pub use detector::Detector;
pub(crate) use embed::QUEUED_EVENTS;
pub use embed::{PeerDetector, PeerEvent, Responder};
pub use responder::PairService;
pub use target::Target;

// `tests/models` compiles `handoff` again, on loom's.
use std::sync::atomic::{AtomicBool, AtomicU64};
