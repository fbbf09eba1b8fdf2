//! What `fdlab` and its agent on B's host say to each other, one JSON line each.

use fdlab_model::setup::Machine;
use kvnode_support::os::clock::{self, Nanos};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

/// Rises when either side could no longer understand the other.
pub(super) const VERSION: u32 = 1;
/// How often an empty line tells the agent that the link is up.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(1);
/// After this much silence, either side takes the link to be down.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// From `fdlab`. Each gets one `Answer`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    Start(NodeOrder),
    ReadClocks,
    Signal(i32),
    AskIfEnded,
    AskIfGone,
    /// Ends the node, gently unless it is stopped.
    Finish {
        is_stopped: bool,
    },
}

/// How to start B.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct NodeOrder {
    pub wrap: Vec<String>,
    /// Empty for the built-in node.
    pub program: Vec<String>,
    /// Without `--port` and `--log_path`, which the agent chooses.
    pub flags: Vec<String>,
    pub extra: Vec<String>,
    pub run_id: String,
    /// Where A will look for it.
    pub address: IpAddr,
    /// Ours. It is used if B's host has it too.
    pub working_folder: Option<PathBuf>,
}

/// From the agent, which begins with `Hello`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Answer {
    #[serde(rename = "fdlab_agent")]
    Hello {
        version: u32,
        machine: Machine,
    },
    Started {
        port: u16,
        pid: u32,
    },
    /// For a `Signal`, they are read just before it.
    Clocks(ClockReading),
    Ended(Option<String>),
    Gone(bool),
    Finished {
        log: String,
        output: String,
    },
    Failed(String),
}

/// Both clocks of one host.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct ClockReading {
    pub mono: Nanos,
    pub wall: Nanos,
}

impl ClockReading {
    pub(super) fn now() -> Self {
        Self { mono: clock::now(), wall: clock::wall() }
    }
}
