//! From a run's logs to its outcome. It only reads files, so it serves runs that others made too.

pub(crate) mod discover;
pub(crate) mod evidence;
mod gather;
pub(crate) mod log_mistake;
pub(crate) mod outcome;
pub(crate) mod rules;
