//! Heartbeat failure detection on blocking threads.
//!
//! Start at `pair`. Its four threads are `pair/pinger.rs`, `pair/reader.rs`, `pair/checker.rs` and
//! `eventlog/writer.rs`, and `detect` decides for them. `star` is the same detector for many workers.

pub mod detect;
pub mod eventlog;
pub mod hook;
pub mod metrics;
pub mod pair;
pub mod race;
pub mod secure;
pub mod sinks;
pub mod star;
pub mod wire;
