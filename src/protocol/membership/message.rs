//! What members say to each other about membership.

use super::guests::GuestNews;
use super::record::News;
use crate::checksum::Checksum;
use crate::uid::Uid;
use kvnode_values::address::Address;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A member's counters and a fingerprint of its record: enough to tell whether two nodes agree on
/// it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "DigestTuple", into = "DigestTuple")]
pub struct Digest {
    pub uid: Uid,
    pub generation: u64,
    pub version: u64,
    pub fingerprint: u32,
    /// As in `News`.
    pub stalled_ms: u64,
}

/// The serialised form of `Digest`.
type DigestTuple = (Uid, u64, u64, u32, u64);

impl From<DigestTuple> for Digest {
    fn from((uid, generation, version, fingerprint, stalled_ms): DigestTuple) -> Self {
        Self { uid, generation, version, fingerprint, stalled_ms }
    }
}

impl From<Digest> for DigestTuple {
    fn from(Digest { uid, generation, version, fingerprint, stalled_ms }: Digest) -> Self {
        (uid, generation, version, fingerprint, stalled_ms)
    }
}

/// A node that has no key yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Applicant {
    pub uid: Uid,
    pub id: String,
    pub address: Address,
}

/// A message about joining, node keys or gossip. Any may be lost, repeated or late.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MembershipMessage {
    /// From a node with no cluster: do you have one?
    Hello {
        caller: Applicant,
    },
    /// `key` is 0 when it has none either; the other fields then say whom it waits for.
    #[serde(rename = "greeting")]
    HelloReply {
        id: String,
        key: u32,
        /// Its seeds as they were written, the addresses of its seed names, and its callers.
        peers: Vec<Address>,
        /// A seed name whose addresses it cannot tell.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        unresolved: Option<Address>,
    },
    #[serde(rename = "pledge")]
    JoinRequest {
        applicant: Applicant,
    },
    Wait {
        reason: String,
    },
    Propose {
        key: u32,
        applicant: Uid,
    },
    Vote {
        key: u32,
        applicant: Uid,
        granted: bool,
        highest: u32,
    },
    Welcome {
        applicant: Uid,
        key: u32,
        news: Vec<News>,
    },

    Sync {
        /// The guests that the sender knows only from before its restart. They may have left since.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        remembered_guests: Vec<String>,
        digests: Vec<Digest>,
        guests: Vec<GuestNews>,
        /// That of all the sender's records, if the digests are only a slice. A receiver that has
        /// another answers with a whole `Sync` of its own.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        checksum: Option<Checksum>,
    },
    /// `beats` are for records that differ only in their counter.
    Ack {
        beats: Vec<Digest>,
        news: Vec<News>,
        wanted: Vec<Uid>,
        guests: Vec<GuestNews>,
    },
    /// Ends a conversation; also carries news that cannot wait for one.
    Ack2 {
        news: Vec<News>,
    },

    /// Are you there? A member that finds itself accused in the `news` refutes.
    Probe {
        news: News,
        /// The caller knows of no other member in trouble.
        is_calm: bool,
        /// On the caller's clock, and only for the reply to repeat.
        sent: u64,
    },
    ProbeReply {
        news: News,
        sent: u64,
    },
    /// The caller cannot reach these members: see whether you can.
    Check {
        news: Vec<News>,
    },

    /// The receiver belongs to another cluster, or to none.
    OtherCluster,
    /// To another cluster's node: your address is that of a member of mine.
    Claim,
    /// That node has been retired: the one that called, or the one that it asked to join.
    Retired {
        uid: Uid,
    },
}

impl MembershipMessage {
    /// Whether it commits this node to a promise of a key, and so must not be sent until that
    /// promise is on disk.
    pub fn needs_saved_state(&self) -> bool {
        matches!(self, Self::Propose { .. } | Self::Vote { .. } | Self::Welcome { .. })
    }

    /// The highest counter in it that the receiver might later have to increase.
    pub fn highest_count(&self) -> u64 {
        let (digests, news, guests): (&[_], &[_], &[_]) = match self {
            Self::Sync { digests, guests, .. } => (digests, &[], guests),
            Self::Ack { beats, news, guests, .. } => (beats, news, guests),
            Self::Welcome { news, .. } | Self::Ack2 { news } | Self::Check { news } => {
                (&[], news, &[])
            }
            Self::Probe { news, .. } | Self::ProbeReply { news, .. } => {
                return news.highest_count();
            }
            _ => return 0,
        };
        let versions = digests.iter().map(|digest| digest.version);
        let epochs = guests.iter().map(|guest| guest.epoch);
        news.iter().map(News::highest_count).chain(versions).chain(epochs).max().unwrap_or(0)
    }
}

/// Who a message is from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SenderId {
    /// The node.
    pub uid: Uid,
    /// Its cluster; `None` until it has joined one.
    pub cluster: Option<Uid>,
    /// The name that it was given for its cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Arc<str>>,
}

impl SenderId {
    /// Whether their names keep the two apart. Members of one cluster can take a name one at a time.
    pub(super) fn has_other_name(&self, other: &Self) -> bool {
        let are_fellows = self.cluster.is_some() && self.cluster == other.cluster;
        self.name != other.name && (!are_fellows || (self.name.is_some() && other.name.is_some()))
    }

    /// Whether both are members of one cluster.
    pub fn is_fellow_of(&self, other: &Self) -> bool {
        self.cluster.is_some() && self.cluster == other.cluster && !self.has_other_name(other)
    }
}
