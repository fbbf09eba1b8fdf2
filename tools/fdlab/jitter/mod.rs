//! How late things happen on this machine: verdicts (`jitter`), and bare sleeps (`floor`).

pub(crate) mod command;
mod findings;
pub(crate) mod floor;
mod report;
mod results;
mod sampler;
mod summary;
