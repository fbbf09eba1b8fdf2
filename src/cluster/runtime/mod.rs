//! What runs the protocols: threads, sockets and the disk.
//!
//! One thread owns each protocol, and other threads reach it only through its handle: the gossiper
//! owns the membership, and the committer the replica. The committer reads the gossiper's view;
//! the gossiper never waits for the committer.

pub(crate) mod committer;
pub(crate) mod events;
pub(crate) mod gossiper;
pub mod net;
pub(crate) mod operator;
pub(crate) mod peer_handler;
pub(crate) mod readiness;
pub(crate) mod reporter;
pub(crate) mod storage;
pub(crate) mod view;
pub(crate) mod writer;
