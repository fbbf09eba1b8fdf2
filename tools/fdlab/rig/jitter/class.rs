//! The scheduling classes that `--sched` names.

use crate::floor;
use crate::launch::procfs;
use fdlab_model::setup::describe_sched;
use serde::{Deserialize, Serialize};

const NICENESS: &str = "-10";
const PRIORITY: &str = "50";

/// How a node under measurement is scheduled.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SchedClass {
    Normal,
    Nice,
    Fifo,
}

impl SchedClass {
    pub const ALL: [Self; 3] = [Self::Normal, Self::Nice, Self::Fifo];

    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Nice => "nice",
            Self::Fifo => "fifo",
        }
    }

    /// The command that runs a node in this class.
    pub(super) fn wrap(self) -> Vec<String> {
        match self {
            Self::Normal => vec![],
            Self::Nice => ["nice", "-n", NICENESS].map(Into::into).into(),
            Self::Fifo => ["chrt", "-f", PRIORITY].map(Into::into).into(),
        }
    }

    /// What `in_force` should read back from a node in this class.
    pub fn expected(self) -> String {
        match self {
            Self::Normal => "normal".into(),
            Self::Nice => format!("nice {NICENESS}"),
            Self::Fifo => format!("fifo:{PRIORITY}"),
        }
    }

    /// Why this user cannot run a node in this class, if that is so.
    pub fn why_unavailable(self) -> Option<String> {
        let refusal = floor::measure(&self.wrap(), 1, 100).err()?.to_string();
        // The refusal is worded for a flag that this command does not have.
        Some(refusal.trim_start_matches("--wrap").trim_start_matches([':', ' ']).into())
    }
}

/// The class of a process's most favoured thread, as the kernel has it. A node may well demote its
/// other threads.
pub(super) fn in_force(pid: u32) -> Option<String> {
    let threads = procfs::thread_classes(pid);
    let best = threads.iter().max_by_key(|t| (t.priority, t.policy == "other", -t.nice))?;
    let described = describe_sched(best);
    Some(if described.is_empty() { SchedClass::Normal.expected() } else { described })
}
