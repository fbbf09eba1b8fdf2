//! The star: workers push heartbeats to one leader.

mod embed;
mod leader;
mod service;
mod table;
mod worker;

pub use embed::{Cause, Failure, FailureDetector, Refused};
pub(crate) use leader::Leader;
pub(crate) use service::LeaderService;
pub(crate) use worker::Worker;
