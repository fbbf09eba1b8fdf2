//! What the jobs share to run a trial: `launch` starts processes, `inject` causes a fault
//! between two nodes, and `judge` reads the outcome from their logs.

pub mod flags;
pub mod floor;
pub mod hogs;
pub mod inject;
pub mod judge;
pub mod launch;
#[cfg(feature = "cluster")]
pub mod member_client;
pub mod proxy;
pub mod table;
