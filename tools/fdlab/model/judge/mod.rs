//! From a run's logs to its outcome. It only reads files, so it serves runs that others made too.

pub mod discover;
pub mod evidence;
mod gather;
pub mod log_mistake;
pub mod rules;
pub mod trial;
