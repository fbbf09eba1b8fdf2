//! What runs the protocols: threads, sockets and the disk.
//!
//! One thread owns each protocol, and other threads reach it only through its handle: the gossiper
//! owns the membership, and the committer the replica. The committer reads the gossiper's view;
//! the gossiper never waits for the committer.

pub mod committer;
pub mod gossiper;
pub mod net;
pub mod peer_handler;
pub mod readiness;
pub mod reporter;
pub mod storage;
pub mod view;
pub mod writer;
