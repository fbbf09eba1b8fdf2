//! What runs the protocols: threads, sockets and the disk.
//!
//! One thread owns each protocol, and other threads reach it only through its handle: the gossiper
//! owns the membership, and the committer the replica. The committer reads the gossiper's view;
//! the gossiper never waits for the committer.
//!
//! | Thread | Owns | Others reach it through |
//! |---|---|---|
//! | gossiper | The membership | `MembershipHandle`, or `ViewReader` to read only |
//! | saver | `member.json` | The gossiper alone |
//! | committer | The replica, and every write to redb; between commits, the upkeep of the file | `StoreHandle` |
//! | starter | Nothing: it starts watchers, because it has kept the real-time class | The gossiper alone |
//! | resolver | One lookup of a name in `--peers`, or of a member's, whose last good addresses are kept | The gossiper, or `Transport` |
//! | tether | One tether, which it opens again when it closes | The gossiper alone |
//! | caller | One call to a peer, so that a hung peer delays nothing else | `Transport` |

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
