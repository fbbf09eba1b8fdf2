//! `fdlab limit`: the shortest timeout at which a healthy pair makes no false death.

mod cell;
pub(crate) mod command;
mod findings;
mod report;
mod results;
mod sampler;
