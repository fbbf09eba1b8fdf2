//! The peer protocol: a greeting line, then one envelope a line, each answered by one.

use super::error::StoreError;
use super::membership::{self, SenderId};
use super::replication::{self, WriteOutcome, WriteRequest};
use super::uid::Uid;
use serde::{Deserialize, Serialize};

pub const PROTOCOL: u64 = 1;
pub const GREETING: &str = "PEER_HELLO";
/// Room for a full page of values that are all quotes, or for the largest table of members.
pub const MAX_ENVELOPE: usize = 16 * 1024 * 1024;

/// The first line on a peer's connection: its protocol version and the cluster token.
#[derive(Serialize, Deserialize)]
pub struct PeerHello {
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// One message between members, or its answer. An answer with nothing to say has no body.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub from: SenderId,
    /// Set when no other node at the same address will do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Uid>,
    pub body: Option<PeerBody>,
}

/// What an envelope carries: a message for one of the two protocols, or a forwarded write and its
/// answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerBody {
    Membership(membership::MembershipMessage),
    Data(replication::ReplicaMessage),
    Write(WriteRequest),
    #[serde(rename = "verdict")]
    WriteOutcome(WriteOutcome),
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
