//! Implementations side by side (`compare`).

pub(crate) mod command;
mod finding;
mod ratios;
mod report;
mod tables;
mod tick_phase;
mod variant;
