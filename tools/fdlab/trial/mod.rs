//! What the jobs share to run a trial: `launch` starts processes, `inject` causes a fault
//! between two nodes, and `judge` reads the outcome from their logs.

pub(crate) mod client_load;
pub(crate) mod flags;
pub(crate) mod floor;
pub(crate) mod hogs;
pub(crate) mod inject;
pub(crate) mod interrupt;
pub(crate) mod judge;
pub(crate) mod launch;
#[cfg(feature = "cluster")]
pub(crate) mod member_client;
pub(crate) mod proxy;
pub(crate) mod remote;
pub(crate) mod resume;
pub(crate) mod table;
pub(crate) mod threads;
pub(crate) mod variant;
