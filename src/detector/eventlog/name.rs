//! The names of the events that one part of the package writes and another reads.

/// A node's first line, with its settings.
pub const NODE_START: &str = "node_start";
/// A node's last line.
pub const NODE_STOP: &str = "node_stop";
/// A detector sent a ping.
pub const PING_SENT: &str = "hb_ping_sent";
/// A detector took an ack.
pub const ACK_RECEIVED: &str = "hb_ack_recv";
/// The verdict that a peer is dead.
pub const DECLARED_DEAD: &str = "declared_dead";
pub const DECLARED_ALIVE: &str = "declared_alive";
/// A check ran much later than planned.
pub const OBSERVER_STALLED: &str = "observer_stalled";
/// Events were lost to a full queue or disk.
pub const LOG_DROPPED: &str = "log_dropped";
pub const STORAGE_FAILED: &str = "storage_failed";
pub const WORKER_REGISTERED: &str = "worker_registered";
pub const WORKER_RESTARTED: &str = "worker_restarted";
/// A worker has learned that its leader gave it up.
pub const WORKER_DISMISSED: &str = "worker_dismissed";
pub const WORKER_LEFT: &str = "worker_left";
pub const WORKER_TAGS_CHANGED: &str = "worker_tags_changed";
pub const MEMBER_JOINED: &str = "member_joined";
/// A member was first heard of when it was already gone.
pub const MEMBER_KNOWN: &str = "member_known";
pub const MEMBER_SUSPECTED: &str = "member_suspected";
/// A suspected member, or one that had left, is alive.
pub const MEMBER_ALIVE: &str = "member_alive";
pub const MEMBER_RESTARTED: &str = "member_restarted";
pub const MEMBER_TAGS_CHANGED: &str = "member_tags_changed";
pub const MEMBER_LEFT: &str = "member_left";
pub const MEMBER_RETIRED: &str = "member_retired";
pub const ISOLATED: &str = "isolated";
pub const ISOLATION_ENDED: &str = "isolation_ended";
