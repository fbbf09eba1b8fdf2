//! The faults that the injector can cause.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fault {
    #[default]
    Kill,
    Stop,
    Blackhole,
    Pause(u64),
    PauseObserver(u64),
    None,
}

/// Ends a pause in `injector.jsonl`.
pub const RESUME_EVENT: &str = "resume";

impl Fault {
    /// A lasting fault should be detected; a passing one should be survived.
    pub fn lasts(self) -> bool {
        matches!(self, Self::Kill | Self::Stop | Self::Blackhole)
    }

    pub fn pause_ms(self) -> u64 {
        match self {
            Self::Pause(ms) | Self::PauseObserver(ms) => ms,
            _ => 0,
        }
    }

    /// Its event in `injector.jsonl`.
    pub fn event(self) -> &'static str {
        match self {
            Self::Kill => "kill_b",
            Self::Stop => "stop_b",
            Self::Blackhole => "blackhole",
            Self::Pause(_) => "pause_b",
            Self::PauseObserver(_) => "pause_a",
            Self::None => "observe",
        }
    }

    /// The kind of fault that an event marks; a pause's length is not part of it.
    pub fn of_event(event: &str) -> Option<Self> {
        let all = [
            Self::Kill,
            Self::Stop,
            Self::Blackhole,
            Self::Pause(0),
            Self::PauseObserver(0),
            Self::None,
        ];
        all.into_iter().find(|fault| fault.event() == event)
    }
}

impl FromStr for Fault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, ms) = text.split_once(':').map_or((text, None), |(kind, ms)| (kind, Some(ms)));
        match (kind, ms.map(|ms| ms.parse().ok().filter(|ms| (1..=3_600_000).contains(ms)))) {
            ("kill", None) => Ok(Self::Kill),
            ("stop", None) => Ok(Self::Stop),
            ("blackhole", None) => Ok(Self::Blackhole),
            ("none", None) => Ok(Self::None),
            ("pause", Some(Some(ms))) => Ok(Self::Pause(ms)),
            ("pause_observer", Some(Some(ms))) => Ok(Self::PauseObserver(ms)),
            _ => Err("expected kill, stop, blackhole, none, pause:MS or pause_observer:MS, \
                      with MS from 1 to 3600000"),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kill => f.write_str("kill"),
            Self::Stop => f.write_str("stop"),
            Self::Blackhole => f.write_str("blackhole"),
            Self::Pause(ms) => write!(f, "pause:{ms}"),
            Self::PauseObserver(ms) => write!(f, "pause_observer:{ms}"),
            Self::None => f.write_str("none"),
        }
    }
}

impl TryFrom<String> for Fault {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.to_string()
    }
}
