//! Stored results, old against new (`diff`). It reads the folders of other jobs.

mod change;
pub(crate) mod command;
mod fisher;
mod report;
mod stored;
