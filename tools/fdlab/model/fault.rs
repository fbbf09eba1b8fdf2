//! The faults that the injector can cause.

use kvnode_values::millis::{Millis, ms};
use kvnode_values::timing::INTERVALS_MS;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// What the injector does to a pair, once, after the warm-up. A is the detector, and B its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fault {
    /// SIGKILL to B.
    #[default]
    Kill,
    /// SIGSTOP to B, for good.
    Stop,
    /// The link drops everything from then on.
    Blackhole,
    /// Stops B for this many milliseconds.
    Pause(Millis),
    /// Stops A for this many milliseconds.
    PauseObserver(Millis),
    /// The link loses every packet for this many milliseconds.
    Outage(Millis),
    /// Nothing happens, so any declaration is false.
    None,
}

/// The part of a pair that a fault acts on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultTarget {
    Detector,
    Monitored,
    Link,
}

/// What has become of a process once a fault has run its course.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProcessState {
    Running,
    Stopped,
    Dead,
}

/// Ends a pause or an outage in `injector.jsonl`.
pub const RESUME_EVENT: &str = "resume";

// No match here has a wildcard, so that a new fault does not compile until it answers each
// question.
impl Fault {
    /// One fault of each kind. Flags and logs are read through it, so a kind that is left out is
    /// never constructed, which the compiler reports.
    pub const KINDS: [Self; 7] = [
        Self::Kill,
        Self::Stop,
        Self::Blackhole,
        Self::Pause(ms(0)),
        Self::PauseObserver(ms(0)),
        Self::Outage(ms(0)),
        Self::None,
    ];

    /// As in `--fault`, without the length.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Stop => "stop",
            Self::Blackhole => "blackhole",
            Self::Pause(_) => "pause",
            Self::PauseObserver(_) => "pause_observer",
            Self::Outage(_) => "outage",
            Self::None => "none",
        }
    }

    /// A lasting fault should be detected; a passing one should be survived.
    pub fn lasts(self) -> bool {
        match self {
            Self::Kill | Self::Stop | Self::Blackhole => true,
            Self::Pause(_) | Self::PauseObserver(_) | Self::Outage(_) | Self::None => false,
        }
    }

    /// How long it lasts, if it ends by itself.
    pub fn length_ms(self) -> Option<Millis> {
        match self {
            Self::Pause(ms) | Self::PauseObserver(ms) | Self::Outage(ms) => Some(ms),
            Self::Kill | Self::Stop | Self::Blackhole | Self::None => None,
        }
    }

    /// How long it can keep A from hearing B, if it ends by itself.
    pub fn longest_silence_ms(self) -> Option<Millis> {
        match self {
            Self::Pause(ms) | Self::PauseObserver(ms) => Some(ms),
            // TCP doubles its wait after each loss.
            Self::Outage(ms) => Some(ms * 2),
            Self::Kill | Self::Stop | Self::Blackhole | Self::None => None,
        }
    }

    /// This kind of fault with that length; `None` if it needs one and has none, or the reverse.
    fn with_length(self, ms: Option<Millis>) -> Option<Self> {
        match self {
            Self::Pause(_) => ms.map(Self::Pause),
            Self::PauseObserver(_) => ms.map(Self::PauseObserver),
            Self::Outage(_) => ms.map(Self::Outage),
            Self::Kill | Self::Stop | Self::Blackhole | Self::None => ms.is_none().then_some(self),
        }
    }

    /// What it acts on; `None` if on nothing.
    pub fn target(self) -> Option<FaultTarget> {
        match self {
            Self::Kill | Self::Stop | Self::Pause(_) => Some(FaultTarget::Monitored),
            Self::PauseObserver(_) => Some(FaultTarget::Detector),
            Self::Blackhole | Self::Outage(_) => Some(FaultTarget::Link),
            Self::None => None,
        }
    }

    /// The state in which it leaves B's process.
    pub fn leaves_b(self) -> ProcessState {
        match self {
            Self::Kill => ProcessState::Dead,
            Self::Stop => ProcessState::Stopped,
            Self::Blackhole
            | Self::Pause(_)
            | Self::PauseObserver(_)
            | Self::Outage(_)
            | Self::None => ProcessState::Running,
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
            Self::Outage(_) => "outage",
            Self::None => "observe",
        }
    }

    /// The kind of fault that an event marks; a pause's length is not part of it.
    pub fn of_event(event: &str) -> Option<Self> {
        Self::KINDS.into_iter().find(|fault| fault.event() == event)
    }
}

impl FromStr for Fault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected kill, stop, blackhole, none, pause:MS, pause_observer:MS \
                                or outage:MS, with MS from 0.1 to 3600000";
        let (name, length_ms) = match text.split_once(':') {
            Some((name, ms)) => {
                let ms = ms.parse().ok().filter(|ms| INTERVALS_MS.contains(ms));
                (name, Some(ms.ok_or(EXPECTED)?))
            }
            None => (text, None),
        };
        let kind = Self::KINDS.into_iter().find(|kind| kind.name() == name);
        kind.and_then(|kind| kind.with_length(length_ms)).ok_or(EXPECTED)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.length_ms() {
            Some(ms) => write!(f, "{}:{ms}", self.name()),
            None => f.write_str(self.name()),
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
