//! Stored results, old against new (`diff`). It reads the folders of other jobs.

mod change;
pub(crate) mod command;
mod report;
mod stored;
