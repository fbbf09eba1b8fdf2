//! The peer protocol: a greeting line, then one envelope a line, each answered by one.

use super::error::{StoreError, WireError};
use super::membership::{MembershipMessage, SenderId, TetherOwner};
use super::replication::{self, WriteOutcome, WriteRequest};
use super::uid::Uid;
use kvnode_values::text::write_line;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

pub const PROTOCOL: u64 = 2;
pub const GREETING: &str = "PEER_HELLO";
/// Room for a full page of values that are all quotes, or for the largest table of members.
pub const MAX_ENVELOPE: usize = 16 * 1024 * 1024;

/// The first line on a peer's connection. A caller with a token adds a nonce and a MAC.
#[derive(Serialize, Deserialize)]
pub struct PeerHello {
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol: serde_json::Value,
    /// The caller's cluster, if the connection is a watcher's. It then carries only pings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watcher: Option<Uid>,
    /// Set if the connection is a tether.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tether: Option<TetherOwner>,
    /// A tether's two ends as the caller sees them, its own first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ends: Option<[SocketAddr; 2]>,
}

/// The last line to a caller that is turned away.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "ERROR")]
pub struct PeerRefusal {
    pub error: String,
    /// There is no room at present. Otherwise the two do not accept each other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub busy: bool,
}

impl Default for PeerHello {
    fn default() -> Self {
        Self::new()
    }
}

impl PeerHello {
    /// One for a connection that carries calls.
    pub fn new() -> Self {
        Self {
            kind: GREETING.into(),
            protocol: PROTOCOL.into(),
            watcher: None,
            tether: None,
            ends: None,
        }
    }

    pub fn to_line(&self) -> Vec<u8> {
        let mut line = Vec::new();
        write_line(self, &mut line);
        line
    }
}

/// One message between members, or its answer. An answer with nothing to say has no body.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// Who sends it.
    pub from: SenderId,
    /// Set when no other node at the same address will do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Uid>,
    /// What it carries.
    pub body: Option<PeerBody>,
}

impl Envelope {
    /// Whether all that it says is that the owner of a tether has left.
    pub fn is_goodbye_of(&self, owner: TetherOwner) -> bool {
        let Some(PeerBody::Membership(MembershipMessage::Ack2 { news })) = &self.body else {
            return false;
        };
        news.iter().map(|news| &news.record).all(|record| {
            let is_owner = (record.uid, record.generation) == (owner.uid, owner.generation);
            is_owner && record.left
        })
    }
}

/// What an envelope carries: a message for one of the two protocols, or a forwarded write and its
/// answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerBody {
    /// For the membership.
    Membership(MembershipMessage),
    /// For the replica.
    Data(replication::ReplicaMessage),
    /// A client's write, forwarded to the member that is to make it.
    Write(WriteRequest),
    /// What became of a forwarded write.
    #[serde(rename = "verdict")]
    WriteOutcome(WriteOutcome),
    /// Why a forwarded write failed.
    Refusal(#[serde(with = "WireError")] StoreError),
}
