//! `fdlab scenario`: measures software that knows nothing of us, as a JSON file describes it.

pub(crate) mod cells;
pub(crate) mod command;
pub(crate) mod deployment;
pub(crate) mod file;
mod http;
mod placeholders;
pub(crate) mod probe;
mod rehearsal;
mod report;
pub(crate) mod settings;
pub(crate) mod store;
mod tables;
mod trial;
mod watch;
