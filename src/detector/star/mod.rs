//! The star: workers push heartbeats to one leader.

mod changes;
mod embed;
mod embed_worker;
mod leader;
mod listings;
mod reporter;
mod saver;
mod service;
mod subscriber;
mod table;
mod worker;

pub use embed::{Cause, Failure, FailureDetector, WorkerInfo};
pub use embed_worker::Worker;
pub use leader::Leader;
pub use saver::{RunningSaver, Saver, VerdictConsumers};
pub use service::{LeaderService, leader_keyring};
pub use table::Refused;
pub use worker::{RunningWorker, WorkerParts};
