//! `fdlab scenario`: measures software that knows nothing of us, as a JSON file describes it.

mod cells;
pub mod command;
mod rehearsal;
mod report;
mod results;
mod sampler;
mod tables;
mod trade_off;
