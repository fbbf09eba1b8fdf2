//! Metrics in Prometheus's text format, and a port that serves them. Each part of a node writes its
//! own.

mod durations;
pub(crate) mod meter;
mod server;
mod text;

pub use durations::Durations;
pub use meter::{DeadPeer, Meter};
pub use server::serve;
pub use text::MetricsText;
pub use text::{CONTENT_TYPE, seconds};
