//! The real membership and replication code on a simulated network, on one thread, from a seed.
//!
//! `SEEDS=10000` runs more scenarios; `SEED=n` runs one and prints its steps.
#![cfg(feature = "cluster")]

mod crashes;
mod disk;
mod history;
mod known_faults;
mod mistakes;
mod node;
mod outages;
mod scale;
mod scenario;
mod seed_names;
mod slow_peers;
mod store_cases;
mod thin_gossip;
mod world;
