//! Stored results, old against new (`diff`).

mod change;
pub(crate) mod command;
mod fisher;
mod report;
mod stored;
