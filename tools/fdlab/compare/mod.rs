//! Implementations side by side (`compare`).

pub(crate) mod command;
mod report;
mod results;
mod sampler;
mod tables;
