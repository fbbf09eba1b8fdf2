//! The benchmarks that need the `member` role.

mod members;
pub mod membership;
pub mod partition;
pub mod replication;
pub mod soak;
pub mod stress;
pub mod throughput;
