//! The pair: a detector that pings one peer, and the server that answers pings, GET and SET.

mod checker;
mod detector;
mod dialer;
mod embed;
mod pinger;
mod reader;
mod responder;
mod store;

pub use detector::{Detector, Target};
pub use embed::{PeerDetector, PeerEvent, Responder};
pub use responder::PairService;
