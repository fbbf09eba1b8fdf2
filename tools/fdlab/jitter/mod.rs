//! How late things happen on this machine: verdicts (`jitter`), and bare sleeps (`floor`).

mod block;
mod class;
pub(crate) mod command;
mod findings;
pub(crate) mod floor;
mod interference;
mod log_watch;
mod node;
mod peer;
mod report;
mod sample;
mod sampler;
pub(crate) mod store;
pub(crate) mod summary;
