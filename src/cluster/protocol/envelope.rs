//! The peer protocol: a greeting line, then one envelope a line, each answered by one.

use super::error::StoreError;
use super::membership::{self, SenderId, TetherOwner};
use super::replication::{self, WriteOutcome, WriteRequest};
use super::uid::Uid;
use serde::{Deserialize, Serialize};

pub(crate) const PROTOCOL: u64 = 1;
pub(crate) const GREETING: &str = "PEER_HELLO";
/// Room for a full page of values that are all quotes, or for the largest table of members.
pub(crate) const MAX_ENVELOPE: usize = 16 * 1024 * 1024;

/// The first line on a peer's connection: its protocol version and the cluster token.
#[derive(Serialize, Deserialize)]
pub(crate) struct PeerHello {
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// Set if the connection is a tether.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tether: Option<TetherOwner>,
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

/// What an envelope carries: a message for one of the two protocols, or a forwarded write and its
/// answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerBody {
    /// For the membership.
    Membership(membership::MembershipMessage),
    /// For the replica.
    Data(replication::ReplicaMessage),
    /// A client's write, forwarded to the key's leaseholder.
    Write(WriteRequest),
    /// What became of a forwarded write.
    #[serde(rename = "verdict")]
    WriteOutcome(WriteOutcome),
    /// Why a forwarded write failed.
    Refusal(#[serde(with = "WireError")] StoreError),
}

/// The wire's form of the error, which keeps serde out of the public type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "StoreError", rename_all = "snake_case")]
enum WireError {
    Invalid(String),
    Forbidden(String),
    Unavailable(String),
    OutcomeUnknown(String),
    DiskFull,
    Storage(String),
}
