//! The star: workers push heartbeats to one leader.

mod embed;
mod leader;
mod service;
mod table;
mod worker;

pub use embed::{Cause, Failure, FailureDetector, Refused};
pub use leader::Leader;
pub use service::LeaderService;
pub use worker::Worker;
