//! Measures the project against its own targets (`bench`, `star`, `cluster bench`).
//! It may use any job, and only `main.rs` uses it.

mod analysis;
mod certificates;
#[cfg(feature = "cluster")]
pub(crate) mod cluster;
pub(crate) mod command;
mod experiment;
mod invoke;
mod outage;
mod pair_load;
mod results;
mod servers;
pub(crate) mod star;
mod study;
mod tuning;
mod worker_pool;
