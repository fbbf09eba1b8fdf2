//! Why a peer is taken for dead.

use serde::{Deserialize, Serialize};

/// Why a peer is taken for dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// No heartbeat came before the deadline.
    Timeout,
    /// Its connection closed, and no new one could be made.
    Refused,
    /// Another node answers in its place.
    Replaced,
    /// Its heartbeat counter, which gossip spreads, stood still.
    Counter,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::Timeout, Self::Refused, Self::Replaced, Self::Counter];

    /// As in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Refused => "refused",
            Self::Replaced => "replaced",
            Self::Counter => "counter",
        }
    }
}

/// Why a member is suspected or dead, as that was when it became so.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub cause: Cause,
    /// The ids of the members that saw it.
    pub seen_by: Vec<String>,
    /// For how long nothing had been heard of it.
    pub silence_us: u64,
}
