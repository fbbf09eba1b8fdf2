//! A client's write: where it must be made, and how it is stamped.

use super::condition::Condition;
use super::copy::LocalCopy;
use super::version::{Content, Time, Update, Version};
use super::{Replica, ReplicaContext, Ticket, rows};
use crate::checksum::Checksum;
use crate::error::StoreError;
use crate::membership::{Status, View};
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::Arc;

/// A client's put or delete.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    /// The key to write.
    pub key: Arc<str>,
    /// `None` deletes.
    pub value: Option<Arc<str>>,
    /// Give the key this leaseholder.
    pub lease_to: Option<Uid>,
    /// Set once it has been forwarded, which happens at most once.
    pub forwarded: Option<Box<Forwarded>>,
    /// What must hold of the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<Condition>,
}

impl WriteRequest {
    /// With no new leaseholder and no condition. No value deletes.
    pub fn plain(key: &str, value: Option<&str>) -> Self {
        let value = value.map(Into::into);
        Self { key: key.into(), value, lease_to: None, forwarded: None, condition: None }
    }

    pub(super) fn content(&self) -> Content {
        self.value.clone().map_or(Content::Delete, Content::Put)
    }

    /// Whether the node that forwards it could as well make it itself.
    pub fn may_be_made_anywhere(&self) -> bool {
        self.condition.is_some() && self.forwarded.iter().all(|it| it.lease.is_none())
    }
}

/// What the node that forwards a write knew of the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forwarded {
    /// The latest time that it had seen, which the write must outrank.
    pub seen: Time,
    /// The lease that it follows, or for a plain write any that it has.
    pub lease: Option<Version>,
    /// For a conditional write, its version of the key. The client may have read that there.
    pub holds: Option<Version>,
}

/// What a write has stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Written {
    pub created: bool,
    /// The value or the tombstone first, then any lease.
    pub updates: Vec<Update>,
}

/// What the replica did with a write. Only `Written` means that it was made.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WriteOutcome {
    /// It was made here.
    Written(Written),
    /// Send this request to that node.
    Forward(Uid, WriteRequest),
    /// A forwarded write came to a node that knows of a later leaseholder.
    LeaseMoved(Update),
    /// There was nothing to delete.
    NotFound,
    /// This node takes no writes until its first sync has ended.
    Syncing,
    /// This node is stopping, and takes no more writes.
    Stopping,
    /// This node has been retired, and takes no writes.
    Retired,
    /// The condition does not hold for this, the key's current version.
    ConditionFailed(Option<Update>),
    /// The council is being asked. A `ReplicaOutput::WriteEnded` with this ticket will follow.
    Pending(Ticket),
    /// The council gave no majority.
    Failed(#[serde(with = "crate::error::WireError")] StoreError),
}

impl Replica {
    /// Takes what another member wrote for this node, so that the client can read it here at once.
    pub fn adopt(&mut self, context: &mut ReplicaContext, updates: &[Update]) -> io::Result<()> {
        self.copy.adopt(context, updates)
    }

    /// Makes the write here, or says why not.
    pub fn write(
        &mut self,
        context: &mut ReplicaContext,
        request: WriteRequest,
    ) -> io::Result<WriteOutcome> {
        let view = context.view;
        let key = request.key.clone();
        self.copy.state.ready |= view.founder;
        if view.retired {
            return Ok(WriteOutcome::Retired);
        } else if view.stopping {
            return Ok(WriteOutcome::Stopping);
        } else if !self.copy.state.ready {
            return Ok(WriteOutcome::Syncing);
        }
        if let Some(Forwarded { lease, holds, .. }) = request.forwarded.as_deref().cloned() {
            for version in lease.into_iter().chain(holds) {
                self.copy.accept(context, &Update { key: key.clone(), version })?;
            }
        }
        let current = rows::current(context.disk, false, &key)?;
        let seen = self.copy.latest_seen(context, &request)?;
        if let Some(elsewhere) = self.route(context, &request, seen, current.as_ref())? {
            return Ok(elsewhere);
        } else if request.condition.is_some() {
            return Ok(WriteOutcome::Pending(
                self.consensus.rounds.begin(context.now.mono, request),
            ));
        }

        // A node that skipped old values cannot tell that a key has none.
        let unknown = current.is_none() && self.copy.state.skipped.is_some();
        let created = current.is_none_or(|version| version.value().is_none());
        if created && request.value.is_none() && !unknown {
            return Ok(WriteOutcome::NotFound);
        }
        let update = self.copy.write_new(context, &key, seen, request.content())?;
        let lease = self.copy.move_lease(context, &update, request.lease_to)?;
        let updates = [update].into_iter().chain(lease).collect();
        Ok(WriteOutcome::Written(Written { created, updates }))
    }

    /// `None` if the write is to be made here.
    fn route(
        &self,
        context: &ReplicaContext,
        request: &WriteRequest,
        seen: Time,
        current: Option<&Version>,
    ) -> io::Result<Option<WriteOutcome>> {
        let view = context.view;
        let lease = rows::current(context.disk, true, &request.key)?;
        let holder = lease.as_ref().and_then(|lease| lease.leaseholder(view));
        if request.forwarded.is_some() {
            let has_moved =
                holder.is_some_and(|it| it != view.me) && !request.may_be_made_anywhere();
            let lease = lease.map(|version| Update { key: request.key.clone(), version });
            return Ok(lease.filter(|_| has_moved).map(WriteOutcome::LeaseMoved));
        }
        let (writer, forwarded) = match request.condition {
            None => (holder.or(request.lease_to), Forwarded { seen, lease, holds: None }),
            Some(_) => (
                holder.or(self.coordinator_of(view, &request.key)),
                Forwarded { seen, lease: holder.and(lease), holds: current.cloned() },
            ),
        };
        Ok(writer.filter(|&writer| writer != view.me).map(|writer| {
            let request = WriteRequest { forwarded: Some(forwarded.into()), ..request.clone() };
            WriteOutcome::Forward(writer, request)
        }))
    }

    /// Any member can coordinate a conditional write. But two that do so for one key at once get in
    /// each other's way, so all pick the same seat.
    fn coordinator_of(&self, view: &View, key: &str) -> Option<Uid> {
        let weight = |seat: &Uid| Checksum::of(key.bytes().chain(seat.0.to_le_bytes())).bits();
        let is_alive =
            |&uid: &Uid| view.peer(uid).map_or(uid == view.me, |it| it.status == Status::Alive);
        self.copy.state.council().seats().filter(is_alive).max_by_key(weight)
    }
}

impl LocalCopy {
    pub(super) fn write_new(
        &mut self,
        context: &mut ReplicaContext,
        key: &Arc<str>,
        seen: Time,
        content: Content,
    ) -> io::Result<Update> {
        let time = Time::after(seen, context.now.wall_ms);
        let uuid = Uid::drawn(&mut self.rng).v4();
        self.append(context, key, Version::new(context.view, time, uuid, content))
    }

    /// The time that a write must be later than.
    pub(super) fn latest_seen(
        &self,
        context: &ReplicaContext,
        WriteRequest { key, forwarded, .. }: &WriteRequest,
    ) -> io::Result<Time> {
        // It must be later than any version that this node has collected or skipped, even if the
        // clock has gone back. Otherwise it would lose to one of them on another node.
        let skipped = self.state.skipped.as_ref().map_or(0, |skipped| skipped.before_ms);
        let mut seen = self.state.floor.max(Time { ms: skipped, logical: 0 });
        // A lease is later than the value that was handed over with it, which may not be here yet.
        for is_lease in [false, true] {
            seen = rows::current(context.disk, is_lease, key)?.map_or(seen, |it| it.time.max(seen));
        }
        let by_forwarder = forwarded.iter().map(|forwarded| forwarded.seen);
        Ok(by_forwarder.filter(|time| time.is_sound(context.now.wall_ms)).fold(seen, Time::max))
    }

    /// Follows a write with the lease that it asks for, unless the key has that holder already.
    pub(super) fn move_lease(
        &mut self,
        context: &mut ReplicaContext,
        Update { key, version }: &Update,
        next: Option<Uid>,
    ) -> io::Result<Option<Update>> {
        let Some(next) = next else { return Ok(None) };
        let lease = rows::current(context.disk, true, key)?;
        if lease.as_ref().and_then(|lease| lease.leaseholder(context.view)) == Some(next) {
            return Ok(None);
        }
        let seen = lease.map_or(version.time, |lease| lease.time.max(version.time));
        self.write_new(context, key, seen, Content::Lease(next)).map(Some)
    }

    pub(super) fn adopt(
        &mut self,
        context: &mut ReplicaContext,
        updates: &[Update],
    ) -> io::Result<()> {
        updates.iter().try_for_each(|update| self.accept(context, update).map(drop))
    }
}
