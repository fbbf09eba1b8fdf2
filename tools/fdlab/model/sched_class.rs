//! The scheduling classes that `--sched` names.

use serde::{Deserialize, Serialize};

const NICENESS: &str = "-10";
const PRIORITY: &str = "50";

/// How a node under measurement is scheduled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SchedClass {
    #[default]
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

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|class| class.name() == name)
    }

    /// The command that runs a node in this class.
    pub fn wrap(self) -> Vec<String> {
        match self {
            Self::Normal => vec![],
            Self::Nice => ["nice", "-n", NICENESS].map(Into::into).into(),
            Self::Fifo => ["chrt", "-f", PRIORITY].map(Into::into).into(),
        }
    }

    /// What should be read back from a node in this class.
    pub fn expected(self) -> String {
        match self {
            Self::Normal => "normal".into(),
            Self::Nice => format!("nice {NICENESS}"),
            Self::Fifo => format!("fifo:{PRIORITY}"),
        }
    }
}
