//! The real membership and replication code on a simulated network, on one thread, from a seed.
//!
//! `SEEDS=10000` runs more scenarios; `SEED=n` runs one and prints its steps.
#![cfg(feature = "cluster")]

mod disk;
mod history;
mod known_faults;
mod mistakes;
mod node;
mod scale;
mod scenario;
mod seed_names;
mod slow_peers;
mod store_cases;
mod world;
