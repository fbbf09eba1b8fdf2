//! Implementations side by side (`compare`).

pub mod command;
mod report;
mod variant;
