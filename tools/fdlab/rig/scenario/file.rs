//! A scenario as its file has it. Any `Template` may hold placeholders.

use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed, usage};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::Path;

/// A scenario that needs no file.
struct BuiltIn {
    name: &'static str,
    text: &'static str,
}

const BUILT_IN: [BuiltIn; 7] = [
    BuiltIn { name: "serf", text: include_str!("builtin/serf.json") },
    BuiltIn { name: "etcd", text: include_str!("builtin/etcd.json") },
    BuiltIn { name: "redis-sentinel", text: include_str!("builtin/redis-sentinel.json") },
    BuiltIn { name: "keepalived", text: include_str!("builtin/keepalived.json") },
    BuiltIn { name: "frr-bfd", text: include_str!("builtin/frr-bfd.json") },
    BuiltIn { name: "haproxy", text: include_str!("builtin/haproxy.json") },
    BuiltIn { name: "kvnode", text: include_str!("builtin/kvnode.json") },
];

/// Text, a number or a truth value, as text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct Template(pub String);

impl TryFrom<Value> for Template {
    type Error = String;

    fn try_from(value: Value) -> std::result::Result<Self, String> {
        match value {
            Value::String(text) => Ok(Self(text)),
            Value::Number(_) | Value::Bool(_) => Ok(Self(value.to_string())),
            _ => Err(format!("expected text or a number, not {value}")),
        }
    }
}

/// A list, of which a single item may be written without brackets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct Templates(pub Vec<Template>);

impl TryFrom<Value> for Templates {
    type Error = String;

    fn try_from(value: Value) -> std::result::Result<Self, String> {
        let items = if let Value::Array(items) = value { items } else { vec![value] };
        items.into_iter().map(Template::try_from).collect::<std::result::Result<_, _>>().map(Self)
    }
}

/// What to start, whom to hurt, and what counts as noticing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(default)]
    pub about: String,
    /// How to get each program.
    #[serde(default)]
    pub install: BTreeMap<String, String>,
    /// With their defaults.
    #[serde(default)]
    pub settings: BTreeMap<String, Template>,
    /// The period of the system's heartbeats, over which the faults are spread.
    pub cycle_ms: Option<Template>,
    pub warmup_ms: Option<Template>,
    pub wait_ms: Option<Template>,
    pub processes: Vec<ProcessGroup>,
    pub victim: VictimRule,
    /// The groups whose processes are watched.
    pub observers: Templates,
    pub detection: ProbeSpec,
    // Those that follow are stored only if given, so that a study of an older file can be resumed.
    /// Holds when an observer takes the victim for alive again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery: Option<ProbeSpec>,
    /// How long to watch after the fault has healed and the observers have recovered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after_ms: Option<Template>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<OwnFault>,
}

/// What `--fault command` runs for each victim, on its host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OwnFault {
    pub command: Vec<Template>,
    pub undo: Vec<Template>,
}

/// Processes that run the same command.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProcessGroup {
    pub name: String,
    /// With it, the processes are numbered from 0. Without, there is one.
    pub count: Option<Template>,
    /// Processes for which it is the same share a host. Any other has one to itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<Template>,
    pub command: Vec<Template>,
    #[serde(default)]
    pub env: BTreeMap<String, Template>,
    /// Their lines. They are written into the process's folder.
    #[serde(default)]
    pub files: BTreeMap<String, Templates>,
    /// Must hold before the next process starts.
    pub started: Option<ProbeSpec>,
    /// Must hold, once all have started, before the warm-up begins.
    pub ready: Option<ProbeSpec>,
}

/// One process of a group, at random among those for which the probe holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VictimRule {
    pub among: String,
    #[serde(rename = "where")]
    pub condition: Option<ProbeSpec>,
}

/// A way to look at one process. It has one of `log`, `command`, `http` and `port`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProbeSpec {
    /// A line has any of these. A `*` stands for any text.
    pub log: Option<Templates>,
    /// Where the log is, if the process does not print it.
    pub file: Option<Template>,
    pub command: Option<Vec<Template>>,
    pub http: Option<Template>,
    /// Makes the request a POST.
    pub body: Option<Template>,
    /// It takes connections.
    pub port: Option<Template>,
    /// A JSON pointer to the part of the answer that counts.
    pub pick: Option<Template>,
    pub contains: Option<Template>,
    pub lacks: Option<Template>,
    pub every_ms: Option<Template>,
}

impl ProbeSpec {
    /// Whether it has a placeholder of the `victim`, or of the `other`.
    pub(super) fn speaks_of(&self, whom: &str) -> bool {
        serde_json::json!(self).to_string().contains(&format!("{{{whom}."))
    }
}

pub fn built_in_text(name: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|scenario| scenario.name == name).map(|scenario| scenario.text)
}

impl Scenario {
    pub fn has_hosts(&self) -> bool {
        self.processes.iter().any(|group| group.host.is_some())
    }

    /// A built-in name wins over a file of that name.
    pub fn read(name: &str) -> Result<Self> {
        if let Some(text) = built_in_text(name) {
            return serde_json::from_str(text).context(name);
        }
        if !Path::new(name).exists() {
            let names = BUILT_IN.map(|scenario| scenario.name).join(", ");
            return usage(format!(
                "{name} is no file, and none of the built-in scenarios: {names}"
            ));
        }
        TextFile::open(Path::new(name)).and_then(TextFile::json).or_else(|error| {
            failed(format!("{name}: {error}. 'fdlab scenario etcd --print' shows an example"))
        })
    }
}
