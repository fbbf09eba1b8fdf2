//! The benchmarks that need the `member` role.

pub(crate) mod churn;
pub(crate) mod conditions;
pub(crate) mod detection;
mod measure;
mod members;
pub(crate) mod membership;
pub(crate) mod partition;
pub(crate) mod replication;
mod scenario_members;
pub(crate) mod soak;
pub(crate) mod stress;
pub(crate) mod subscribers;
pub(crate) mod throughput;
