//! The names of the events that one part of the package writes and another reads.

pub const NODE_START: &str = "node_start";
pub const NODE_STOP: &str = "node_stop";
pub const PING_SENT: &str = "hb_ping_sent";
pub const ACK_RECEIVED: &str = "hb_ack_recv";
pub const DECLARED_DEAD: &str = "declared_dead";
pub const DECLARED_ALIVE: &str = "declared_alive";
pub const OBSERVER_STALLED: &str = "observer_stalled";
pub const LOG_DROPPED: &str = "log_dropped";
pub const WORKER_REGISTERED: &str = "worker_registered";
pub const WORKER_RESTARTED: &str = "worker_restarted";
pub const WORKER_LEFT: &str = "worker_left";
