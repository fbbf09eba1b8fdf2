//! A client's write, from HTTP or from the library, with the hop to the member that is to make it.

mod options;
mod prefix;

pub use options::WriteOptions;

use super::committer::StoreHandle;
use super::net::transport::{CallError, Transport};
use super::readiness::Readiness;
use super::view::ViewReader;
use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::{MemberInfo, Status};
use kvnode_protocol::replication::{
    Content, MAX_KEY_BYTES, MAX_VALUE_BYTES, ROUND_TIMEOUT, Update, WriteOutcome, WriteRequest,
    Written, rows,
};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::SECOND;
use serde::de::IgnoredAny;
use std::sync::Arc;
use std::time::{Duration, Instant};

const FORWARD_TIMEOUT: Duration = Duration::from_secs(3);
/// The same for a conditional write, which may wait for the council there.
const ROUND_FORWARD_TIMEOUT: Duration = Duration::from_nanos(ROUND_TIMEOUT + SECOND);
/// A coordinator that refuses within this time has not tried the council.
const QUICK_REFUSAL: Duration = Duration::from_secs(1);

fn check(key: &str, value: Option<&str>) -> Result<(), String> {
    if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
        return Err(format!("a key must be 1 to {MAX_KEY_BYTES} bytes long"));
    }
    let Some(value) = value else { return Ok(()) };
    if value.len() > MAX_VALUE_BYTES {
        return Err(format!("a value may be at most {MAX_VALUE_BYTES} bytes long"));
    }
    if value.starts_with('\u{feff}') {
        return Err("the value starts with a byte order mark; save it as UTF-8 without one".into());
    }
    match serde_json::from_str::<IgnoredAny>(value) {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("the value is not JSON: {error}")),
    }
}

/// Whether a write that has failed so on one member can be tried on another.
fn is_unwritten(error: &StoreError) -> bool {
    !matches!(error, StoreError::OutcomeUnknown(_) | StoreError::ConditionFailed)
}

/// Checks a write, and commits it here or forwards it once: to the key's leaseholder, or to the
/// coordinator of its conditional writes. It runs on the caller's thread.
#[derive(Clone)]
pub(crate) struct StoreWriter {
    store: StoreHandle,
    view: ViewReader,
    transport: Arc<Transport>,
    readiness: Readiness,
    read_only: bool,
}

impl StoreWriter {
    pub(crate) fn new(
        store: StoreHandle,
        view: ViewReader,
        transport: Arc<Transport>,
        readiness: Readiness,
        read_only: bool,
    ) -> Self {
        Self { store, view, transport, readiness, read_only }
    }

    /// No value deletes. `None` if there was nothing to delete.
    pub(crate) fn write(
        &self,
        key: &str,
        value: Option<&str>,
        WriteOptions { lease, condition }: WriteOptions,
    ) -> Result<Option<Written>, StoreError> {
        self.require_writable()?;
        self.require_serving()?;
        let lease_to = lease.map(|node_key| self.live_member_with_key(node_key)).transpose()?;
        let request = WriteRequest { lease_to, condition, ..WriteRequest::plain(key, value) };
        let outcome = match self.write_here(request)? {
            WriteOutcome::Forward(coordinator, request) if request.may_be_made_anywhere() => {
                let started = Instant::now();
                match self.forward(coordinator, request.clone()) {
                    Err(error) if is_unwritten(&error) && started.elapsed() < QUICK_REFUSAL => {
                        self.write_here(request)?
                    }
                    outcome => outcome?,
                }
            }
            WriteOutcome::Forward(holder, request) => self.forward(holder, request)?,
            outcome => outcome,
        };
        match outcome {
            WriteOutcome::Written(written) => Ok(Some(written)),
            WriteOutcome::ConditionFailed(_) => Err(StoreError::ConditionFailed),
            _ => Ok(None),
        }
    }

    /// Not asked of forwarded writes: a read-only leaseholder that refused its peers could never
    /// pass the lease on.
    fn require_writable(&self) -> Result<(), StoreError> {
        if self.read_only {
            return Err(StoreError::Forbidden(format!("{} is read-only", self.own_name())));
        }
        Ok(())
    }

    /// Never forwards: if the key has another leaseholder, the outcome says so.
    pub(crate) fn write_here(&self, request: WriteRequest) -> Result<WriteOutcome, StoreError> {
        check(&request.key, request.value.as_deref()).map_err(StoreError::Invalid)?;
        self.require_serving()?;
        let outcome = self.store.write(request)?;
        self.require_taken(&outcome)?;
        Ok(outcome)
    }

    fn require_serving(&self) -> Result<(), StoreError> {
        let view = self.view.latest();
        if view.retired {
            self.require_taken(&WriteOutcome::Retired)
        } else if !view.running {
            Err(StoreError::Forbidden(format!("{} has left the cluster", self.own_name())))
        } else {
            self.readiness.require_copy()
        }
    }

    /// Fails if the outcome says that this node takes no writes.
    fn require_taken(&self, outcome: &WriteOutcome) -> Result<(), StoreError> {
        match outcome {
            WriteOutcome::Syncing | WriteOutcome::Stopping => {
                let why = self.readiness.why_not_ready().unwrap_or("syncing".into());
                Err(StoreError::Unavailable(format!("{}: {why}", self.own_name())))
            }
            WriteOutcome::Retired => {
                Err(StoreError::Forbidden(format!("{} has been retired", self.own_name())))
            }
            _ => Ok(()),
        }
    }

    /// The node key of a key's leaseholder, as far as this node knows.
    pub(crate) fn leaseholder(&self, key: &str) -> Result<Option<u32>, StoreError> {
        let lease =
            self.store.read(|disk| rows::current(disk, true, key)).map_err(StoreError::of)?;
        let view = self.view.latest();
        Ok(lease.and_then(|lease| view.member(lease.leaseholder(&view)?)?.node_key))
    }

    fn live_member_with_key(&self, node_key: u32) -> Result<Uid, StoreError> {
        let view = self.view.latest();
        let holders = view
            .members
            .iter()
            .filter(|member| member.node_key == Some(node_key) && member.status != Status::Retired);
        match holders.min_by_key(|member| member.joined_timestamp) {
            _ if node_key == 0 => Ok(view.me),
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

    fn own_name(&self) -> String {
        self.name_of(self.view.latest().me)
    }

    fn name_of(&self, uid: Uid) -> String {
        match self.view.latest().member(uid) {
            Some(member) => member
                .node_key
                .map_or(member.id.clone(), |key| format!("{} (node key {key})", member.id)),
            None => format!("node {uid}"),
        }
    }

    fn forward(&self, holder: Uid, request: WriteRequest) -> Result<WriteOutcome, StoreError> {
        let view = self.view.latest();
        let name = self.name_of(holder);
        let role = if request.may_be_made_anywhere() { "coordinator" } else { "leaseholder" };
        let timeout =
            if request.condition.is_some() { ROUND_FORWARD_TIMEOUT } else { FORWARD_TIMEOUT };
        let cannot_reach = |why: &str| {
            StoreError::Unavailable(format!("the {role} {name} cannot be reached: {why}"))
        };
        let peer = view.peer(holder).ok_or_else(|| cannot_reach("it is not known here yet"))?;
        if !peer.status.is_live() {
            return Err(cannot_reach(&format!("its status is {}", peer.status.name())));
        }
        let envelope = self.view.envelope(Some(holder), PeerBody::Write(request));
        let answer = match self.transport.call(&peer.address, &envelope, timeout) {
            Ok(answer) => answer.body,
            Err(
                CallError::NotSent(why)
                | CallError::Closed(why)
                | CallError::Refused(why)
                | CallError::Untrusted(why),
            ) => {
                return Err(cannot_reach(&why));
            }
            Err(CallError::NoAnswer(why)) => {
                return Err(StoreError::OutcomeUnknown(format!(
                    "outcome unknown: the {role} {name} did not answer ({why})"
                )));
            }
        };
        let outcome = match answer {
            Some(PeerBody::WriteOutcome(outcome)) => outcome,
            Some(PeerBody::Refusal(error)) => return Err(error),
            _ => return Err(cannot_reach("another node answers at its address")),
        };
        match outcome {
            WriteOutcome::Written(written) if !written.updates.is_empty() => {
                self.adopt(written.updates.clone());
                Ok(WriteOutcome::Written(written))
            }
            WriteOutcome::ConditionFailed(current) => {
                // The client's next read here then has what it was judged by.
                self.adopt(current.into_iter().collect());
                Err(StoreError::ConditionFailed)
            }
            WriteOutcome::LeaseMoved(lease) => {
                let next = match lease.version.content {
                    Content::Lease(next) => self.name_of(next),
                    _ => name,
                };
                self.adopt(vec![lease]);
                Err(StoreError::Unavailable(format!(
                    "the lease has just moved to {next}; try again"
                )))
            }
            _ => Ok(WriteOutcome::NotFound),
        }
    }

    /// Stores what the other member sent back. It is safe there whether or not this works.
    fn adopt(&self, updates: Vec<Update>) {
        let bytes = updates.iter().map(Update::growth).sum();
        let _ = self.store.commit(bytes, move |replica, context| replica.adopt(context, &updates));
    }
}
