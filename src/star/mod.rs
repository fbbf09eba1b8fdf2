//! The star: workers push heartbeats to one leader.

mod embed;
mod leader;
mod listings;
mod reporter;
mod saver;
mod service;
mod table;
mod worker;

pub use embed::{Cause, Failure, FailureDetector};
pub(crate) use leader::Leader;
pub(crate) use saver::{Saver, VerdictConsumers};
pub(crate) use service::LeaderService;
pub use table::Refused;
pub(crate) use worker::Worker;
