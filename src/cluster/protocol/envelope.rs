//! The peer protocol: a greeting line, then one envelope a line, each answered by one.

use super::error::StoreError;
use super::membership::{self, Sender};
use super::replication::{self, Request, Verdict};
use super::uid::Uid;
use serde::{Deserialize, Serialize};

pub const PROTOCOL: u64 = 1;
pub const GREETING: &str = "PEER_HELLO";
/// Room for a full page of values that are all quotes, or for the largest table of members.
pub const MAX_ENVELOPE: usize = 16 * 1024 * 1024;

#[derive(Serialize, Deserialize)]
pub struct Greeting {
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub from: Sender,
    /// Set when no other node at the same address will do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Uid>,
    pub body: Option<Body>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    Membership(membership::Message),
    Data(replication::Message),
    Write(Request),
    Verdict(Verdict),
    Refusal(#[serde(with = "Refusal")] StoreError),
}

/// The wire's form of the error, which keeps serde out of the public type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "StoreError", rename_all = "snake_case")]
enum Refusal {
    Invalid(String),
    Forbidden(String),
    Unavailable(String),
    OutcomeUnknown(String),
    DiskFull,
    Storage(String),
}
