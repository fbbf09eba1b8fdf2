//! Logs to numbers. Nothing here starts a process or writes a file.

pub mod advice;
pub mod cells;
pub mod comparison;
pub mod discover;
pub mod evidence;
pub mod fault;
pub mod quality;
pub mod record;
pub mod recording;
pub mod setup;
pub mod stats;
pub mod trial;
