//! Trials of software that knows nothing of us, as a JSON file describes it.

pub mod deployment;
pub mod file;
mod http;
mod observation;
mod placeholders;
pub mod probe;
pub mod result;
pub mod settings;
pub mod trial;
