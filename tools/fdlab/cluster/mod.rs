//! Everything that needs the `member` role: its harness, its client and its benchmarks.

mod bench_cluster;
pub mod client;
pub mod command;
mod detection;
mod dump;
mod harness;
pub mod kv;
pub mod partition;
pub mod soak;
pub mod store_bench;
pub mod stress;
pub mod throughput;
