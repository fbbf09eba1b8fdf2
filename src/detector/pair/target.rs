//! The peer that a detector watches.

use crate::detect::Settings;
use crate::wire::link::Caller;
use crate::wire::message::Message;
use kvnode_support::os::clock::{MS, Stamp};
use kvnode_values::address::Address;
use kvnode_values::cause::Cause;
use std::net::SocketAddr;
use std::sync::Arc;

/// Appends the ping with this sequence number to a buffer.
pub(crate) type PingWriter = Box<dyn Fn(u64, Stamp, &mut Vec<u8>) + Send + Sync>;

/// Takes evidence of a crash, or `None` when an ack has withdrawn it. The reader calls it, so it must
/// never block.
pub(crate) type CrashSink = Box<dyn Fn(Option<Cause>) + Send + Sync>;

/// Whom to watch, and how to address it.
pub struct Target {
    pub id: Arc<str>,
    pub address: Address,
    /// Keep pinging after a death, and take it back when acks return.
    pub recover: bool,
    /// Count only acks that carry this `node`.
    pub answerer: Option<String>,
    pub ping: PingWriter,
    pub caller: Caller,
    /// Those to try until the name is looked up. `None` makes the caller wait for that.
    pub first_addresses: Option<Vec<SocketAddr>>,
    /// The peer may take a missing connection for a crash of this node. So none is given up before
    /// another has answered, and a lost one is replaced urgently.
    pub holds_connection: bool,
    /// Take a refusal for a crash even before the first ack.
    pub known_to_listen: bool,
    /// For a caller that weighs evidence of a crash itself. The detector then declares only silence.
    pub crash_sink: Option<CrashSink>,
}

impl Target {
    /// With crash evidence in `settings`, the pings ask who is answering.
    pub fn new(id: &str, address: Address, recover: bool, settings: &Settings) -> Self {
        let identify = settings.crash_evidence;
        let ping = Box::new(move |seq, at: Stamp, out: &mut Vec<u8>| {
            Message::Ping { seq: Some(seq), ts_ms: Some(at.mono / MS), identify }.write(out);
        });
        Self {
            id: id.into(),
            address,
            recover,
            answerer: None,
            ping,
            caller: Caller::default(),
            first_addresses: None,
            holds_connection: false,
            known_to_listen: false,
            crash_sink: None,
        }
    }

    /// Whether an ack with this `node` can be the peer's.
    pub(super) fn accepts(&self, node: Option<&str>) -> bool {
        self.answerer.is_none() || self.answerer.as_deref() == node
    }
}
