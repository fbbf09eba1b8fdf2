//! Trials of software that knows nothing of us, as a JSON file describes it.

pub mod conditions;
pub mod deployment;
pub mod file;
mod http;
pub mod injection;
mod observation;
pub mod pattern;
mod placeholders;
pub mod probe;
pub mod result;
pub mod settings;
mod system;
pub mod trial;
mod wrong_verdicts;
