//! A client's read or write, from HTTP or from the library, with the hop to a leaseholder.

use super::net::transport::CallError;
use super::node::Node;
use crate::cluster::protocol::envelope::PeerBody;
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::membership::{MemberInfo, Status};
use crate::cluster::protocol::replication::Content;
use crate::cluster::protocol::replication::{
    MAX_KEY_BYTES, MAX_VALUE_BYTES, Version, WriteOutcome, WriteRequest, Written, rows,
};
use crate::cluster::protocol::uid::Uid;
use serde::de::IgnoredAny;
use std::time::Duration;

const FORWARD_TIMEOUT: Duration = Duration::from_secs(3);

/// Names one version of a value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// Unique to the write.
    pub uuid: String,
    /// Milliseconds since the Unix epoch.
    pub timestamp: u64,
}

impl Revision {
    pub(super) fn of(version: &Version) -> Self {
        Self { uuid: version.uuid.hyphenated(), timestamp: version.time.0 }
    }
}

fn check(key: &str, value: Option<&str>) -> Result<(), StoreError> {
    let why = match value.map(|value| (value, serde_json::from_str::<IgnoredAny>(value))) {
        _ if !(1..=MAX_KEY_BYTES).contains(&key.len()) => {
            format!("a key must be 1 to {MAX_KEY_BYTES} bytes long")
        }
        Some((value, _)) if value.len() > MAX_VALUE_BYTES => {
            format!("a value may be at most {MAX_VALUE_BYTES} bytes long")
        }
        Some((value, _)) if value.starts_with('\u{feff}') => {
            "the value starts with a byte order mark; save it as UTF-8 without one".into()
        }
        Some((_, Err(error))) => format!("the value is not JSON: {error}"),
        _ => return Ok(()),
    };
    Err(StoreError::Invalid(why))
}

impl Node {
    /// The live version of a key.
    pub fn get(&self, key: &str) -> Result<Option<Version>, StoreError> {
        Ok(self
            .disk
            .read(|disk| rows::current(disk, false, key))
            .map_err(StoreError::of)?
            .filter(|version| version.value().is_some()))
    }

    /// `None` if there was nothing to delete. `lease` is a node key, or 0 for this node.
    pub fn write(
        &self,
        key: &str,
        value: Option<&str>,
        lease: Option<u32>,
    ) -> Result<Option<Written>, StoreError> {
        // Not in `write_here`: a read-only leaseholder that refused its peers could never pass the lease on.
        if self.config.read_only {
            return Err(StoreError::Forbidden(format!("{} is read-only", self.name_of(self.uid))));
        }
        let lease_to = lease.map(|node_key| self.holder_of(node_key)).transpose()?;
        let request = WriteRequest {
            key: key.into(),
            value: value.map(Into::into),
            lease_to,
            forwarded: None,
        };
        let outcome = match self.write_here(request)? {
            WriteOutcome::Forward(holder, request) => self.forward(holder, request)?,
            outcome => outcome,
        };
        Ok(if let WriteOutcome::Written(written) = outcome { Some(written) } else { None })
    }

    pub fn write_here(&self, request: WriteRequest) -> Result<WriteOutcome, StoreError> {
        let view = self.view();
        if !view.is_running() && !view.retired {
            return Err(StoreError::Forbidden(format!(
                "{} has left the cluster",
                self.name_of(self.uid)
            )));
        }
        check(&request.key, request.value.as_deref())?;
        let bytes = request.value.as_ref().map_or(0, |value| 256 + request.key.len() + value.len());
        match self.commit(bytes, move |replica, context| replica.write(context, request))? {
            WriteOutcome::Syncing => Err(StoreError::Unavailable(format!(
                "{}: {}",
                self.name_of(self.uid),
                self.not_ready().unwrap_or("syncing".into())
            ))),
            WriteOutcome::Retired => Err(StoreError::Forbidden(format!(
                "{} has been retired; its data can still be exported",
                self.name_of(self.uid)
            ))),
            outcome => Ok(outcome),
        }
    }

    fn holder_of(&self, node_key: u32) -> Result<Uid, StoreError> {
        let view = self.view();
        let holders = view
            .members
            .iter()
            .filter(|member| member.node_key == Some(node_key) && member.status != Status::Retired);
        match holders.min_by_key(|member| member.joined_timestamp) {
            _ if node_key == 0 => Ok(self.uid),
            Some(MemberInfo { uid: Some(uid), status, .. }) if status.is_live() => Ok(*uid),
            Some(MemberInfo { id, status, .. }) => Err(StoreError::Unavailable(format!(
                "lease: the status of {id} (node key {node_key}) is {}",
                status.name()
            ))),
            None => Err(StoreError::Invalid(format!(
                "lease: no member has node key {node_key}; see GET /members"
            ))),
        }
    }

    fn name_of(&self, uid: Uid) -> String {
        match self.view().member(uid) {
            Some(member) => member
                .node_key
                .map_or(member.id.clone(), |key| format!("{} (node key {key})", member.id)),
            None => format!("node {uid}"),
        }
    }

    fn forward(&self, holder: Uid, request: WriteRequest) -> Result<WriteOutcome, StoreError> {
        let (view, name) = (self.view(), self.name_of(holder));
        let unreachable = |why: &str| {
            StoreError::Unavailable(format!("the leaseholder {name} cannot be reached: {why}"))
        };
        let peer = view.peer(holder).ok_or_else(|| unreachable("it is not known here yet"))?;
        if !peer.status.is_live() {
            return Err(unreachable(&format!("its status is {}", peer.status.name())));
        }
        let answer = match self.transport.call(
            &peer.address,
            &self.envelope(Some(holder), PeerBody::Write(request)),
            FORWARD_TIMEOUT,
        ) {
            Ok(answer) => answer.body,
            Err(CallError::NotSent(why) | CallError::Refused(why)) => {
                return Err(unreachable(&why));
            }
            Err(CallError::NoAnswer(why)) => {
                return Err(StoreError::OutcomeUnknown(format!(
                    "outcome unknown: the leaseholder {name} did not answer ({why})"
                )));
            }
        };
        let outcome = match answer {
            Some(PeerBody::WriteOutcome(outcome)) => outcome,
            Some(PeerBody::Refusal(error)) => return Err(error),
            _ => return Err(unreachable("another node answers at its address")),
        };
        let (outcome, learnt) = match outcome {
            WriteOutcome::Written(written) if !written.updates.is_empty() => {
                (Ok(WriteOutcome::Written(written.clone())), written.updates)
            }
            WriteOutcome::LeaseMoved(lease) => {
                let next = if let Content::Lease(next) = lease.version.content {
                    self.name_of(next)
                } else {
                    name
                };
                (
                    Err(StoreError::Unavailable(format!(
                        "the lease has just moved to {next}; try again"
                    ))),
                    vec![lease],
                )
            }
            _ => return Ok(WriteOutcome::NotFound),
        };
        // The write is safe at the leaseholder whether or not this works.
        let _ = self
            .commit(learnt.iter().map(|update| update.bytes()).sum(), move |replica, context| {
                replica.adopt(context, &learnt)
            });
        outcome
    }
}
