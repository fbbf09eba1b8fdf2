//! One run of the user's command that is owed.

use crate::eventlog::{Event, Identity};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A process, told from any later one with its id.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Process {
    pub id: u32,
    pub start_ticks: u64,
}

/// A command, as the runner and the outbox both know it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Job {
    /// Those of one folder sort in the order in which they are to run.
    #[serde(skip)]
    pub key: Arc<str>,
    /// The environment that tells it what has happened.
    pub variables: BTreeMap<String, String>,
    /// Its latest run, which may outlive the node's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub process: Option<Process>,
}

impl Job {
    pub(super) fn new(number: u64, event: &Event, identity: &Identity) -> Self {
        // No environment variable can hold a NUL.
        let peer_id = event.peer.as_deref().unwrap_or("").replace('\0', "\u{fffd}");
        let fixed = [
            ("event", event.name.into()),
            ("node_id", identity.node_id.clone()),
            ("run_id", identity.run_id.clone()),
            ("peer_id", peer_id),
            ("ts_ms", event.at.wall_ms.to_string()),
            ("cause", event.cause.unwrap_or_default().into()),
            ("peer_address", event.address.as_deref().unwrap_or_default().into()),
            ("tags", serde_json::json!(event.tags).to_string()),
        ];
        let numbers = event.numbers().map(|(name, number)| (name, number.to_string()));
        let fields = fixed.into_iter().chain(numbers).map(|(name, value)| (name.into(), value));
        let tags = event.tags.iter().map(|(name, value)| (format!("tag_{name}"), value.into()));
        let variable = |(name, value): (String, String)| {
            (format!("KVNODE_{}", name.to_uppercase().replace(['-', '.', '/'], "_")), value)
        };
        let variables = fields.chain(tags).map(variable).collect();
        Self { key: format!("{number:020}").into(), variables, process: None }
    }

    /// An event of the log about this command.
    pub(super) fn event(&self, name: &'static str, what: &str) -> Event {
        let [event, peer] = ["KVNODE_EVENT", "KVNODE_PEER_ID"]
            .map(|name| self.variables.get(name).map_or("", String::as_str));
        let text = format!("--on_event for {event} of {peer}: {what}");
        Event::now(name).peer(peer).with("for_event", event).notice(text)
    }
}
