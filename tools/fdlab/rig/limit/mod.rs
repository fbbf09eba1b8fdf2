//! Watches a healthy pair, and measures the gaps between its acks.

pub mod block;
mod gaps;
mod watch;
