//! What a conditional write requires of a key, and whether a node is fit to judge that.

use super::version::{Dot, Version};
use super::{Replica, ReplicaState};
use crate::cluster::protocol::uid::Uid;
use serde::{Deserialize, Serialize};

/// The values that a condition names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revisions {
    /// Any value at all.
    Any,
    /// Those with these uuids.
    OneOf(Vec<Uid>),
}

impl Revisions {
    fn contains(&self, value: Option<Uid>) -> bool {
        match self {
            Self::Any => value.is_some(),
            Self::OneOf(uuids) => value.is_some_and(|uuid| uuids.contains(&uuid)),
        }
    }
}

/// HTTP's two preconditions. Both must hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// The key's value must be one of these.
    pub if_match: Option<Revisions>,
    /// The key's value, if it has one, must be none of these.
    pub if_none_match: Option<Revisions>,
    /// The version that the forwarding node holds. The client may have read it there.
    pub forwarder_holds: Option<Dot>,
}

impl Condition {
    pub(super) fn holds_for(&self, current: Option<&Version>) -> bool {
        let value = current.filter(|version| version.value().is_some()).map(|version| version.uuid);
        self.if_match.as_ref().is_none_or(|wanted| wanted.contains(value))
            && self.if_none_match.as_ref().is_none_or(|unwanted| !unwanted.contains(value))
    }
}

impl Replica {
    /// Whether this node's copy of a key has every write that a client can have been told of.
    ///
    /// A lease can arrive ahead of its key's value. But the node that moves a lease first writes the
    /// key, under the sequence number just before the lease's, and that write outranks all that
    /// the earlier holders made. So the new holder is up to date once it has marked that number.
    pub(super) fn can_judge(
        &self,
        condition: &Condition,
        lease: Option<&Version>,
        current: Option<&Version>,
    ) -> bool {
        let ReplicaState { marks, pass, .. } = &self.state;
        let handed_over = lease.map(|lease| Dot { seq: lease.dot.seq - 1, ..lease.dot });
        let has = |dot: Dot| current.is_some_and(|held| held.dot == dot) || marks.contains(dot);
        let is_copying = current.is_none() && pass.is_some();
        handed_over.into_iter().chain(condition.forwarder_holds).all(has) && !is_copying
    }

    /// Whether a key of which this node has no version may have one all the same. Not if it was
    /// written when it got its lease, and that is too recent to have been skipped.
    pub(super) fn may_have_skipped(&self, lease: Option<&Version>) -> bool {
        let is_recent = |before_ms| lease.is_some_and(|lease| lease.time.ms > before_ms);
        self.state.skipped.as_ref().is_some_and(|skipped| !is_recent(skipped.before_ms))
    }
}
