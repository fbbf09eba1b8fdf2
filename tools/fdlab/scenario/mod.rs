//! `fdlab scenario`: measures software that knows nothing of us, as a JSON file describes it.

pub(crate) mod cells;
pub(crate) mod command;
mod rehearsal;
mod report;
pub(crate) mod store;
mod tables;
