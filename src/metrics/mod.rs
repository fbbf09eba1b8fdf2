//! Metrics in Prometheus's text format, and a port that serves them. Each part of a node writes its
//! own.

mod durations;
mod server;
mod text;

pub(crate) use durations::Durations;
pub(crate) use server::serve;
pub(crate) use text::MetricsText;
#[cfg(feature = "cluster")]
pub(crate) use text::{CONTENT_TYPE, seconds};
