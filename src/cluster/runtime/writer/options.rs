//! What a client may ask of a write, beside its key and its value.

use kvnode_protocol::replication::{Condition, Revision, Revisions};
use kvnode_protocol::uid::Uid;

/// A lease and a condition, for [`Member::set_with`](crate::Member::set_with) and
/// [`Member::delete_with`](crate::Member::delete_with).
///
/// Of all the writes that require one version of a key, at most one succeeds.
#[derive(Clone, Debug, Default)]
pub struct WriteOptions {
    pub(crate) lease: Option<u32>,
    pub(crate) condition: Option<Condition>,
}

impl WriteOptions {
    /// A plain write.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the member with this node key the key's leaseholder, through which all its writes then
    /// go; 0 is this member. A lease never expires.
    #[must_use]
    pub fn lease(self, node_key: u32) -> Self {
        Self { lease: Some(node_key), ..self }
    }

    /// Writes only if the key's value is still the one that has this revision.
    #[must_use]
    pub fn if_match(mut self, revision: &Revision) -> Self {
        let uuids = Uid::from_hyphenated(&revision.uuid).into_iter().collect();
        self.condition.get_or_insert_default().if_match = Some(Revisions::OneOf(uuids));
        self
    }

    /// Writes only if the key has no value.
    #[must_use]
    pub fn if_absent(mut self) -> Self {
        self.condition.get_or_insert_default().if_none_match = Some(Revisions::Any);
        self
    }
}
