//! The faults that the injector can cause.

use kvnode_values::millis::{Millis, ms};
use kvnode_values::timing::INTERVALS_MS;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// What is done, once, after the warm-up, to the victims: a scenario's, or B of a pair, whose detector is A.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fault {
    /// SIGKILL.
    #[default]
    Kill,
    /// SIGSTOP, for good.
    Stop,
    /// Stops them for this many milliseconds.
    Pause(Millis),
    /// Stops A for this many milliseconds.
    PauseObserver(Millis),
    /// The link passes nothing on from then on. In a private network, that is a partition.
    Blackhole,
    /// Every packet between their hosts and the others is lost.
    Partition,
    /// Nothing reaches their hosts.
    OneWayIn,
    /// Nothing leaves their hosts.
    OneWayOut,
    /// The link loses every packet for this many milliseconds.
    Outage(Millis),
    /// Each packet between their hosts and the others is lost with this chance.
    Loss(f64),
    /// A scenario's own `fault`, which with a length is undone after it.
    Command(Option<Millis>),
    /// Nothing happens, so any declaration is false.
    None,
}

/// Ends a pause or an outage in `injector.jsonl`.
pub const RESUME_EVENT: &str = "resume";

impl Fault {
    /// One fault of each kind. Flags and logs are read through it, so a kind that is left out is
    /// never constructed, which the compiler reports.
    pub const KINDS: [Self; 12] = [
        Self::Kill,
        Self::Stop,
        Self::Pause(ms(0)),
        Self::PauseObserver(ms(0)),
        Self::Blackhole,
        Self::Partition,
        Self::OneWayIn,
        Self::OneWayOut,
        Self::Outage(ms(0)),
        Self::Loss(0.0),
        Self::Command(None),
        Self::None,
    ];

    /// As in `--fault`, without its number.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Stop => "stop",
            Self::Pause(_) => "pause",
            Self::PauseObserver(_) => "pause_observer",
            Self::Blackhole => "blackhole",
            Self::Partition => "partition",
            Self::OneWayIn => "one_way_in",
            Self::OneWayOut => "one_way_out",
            Self::Outage(_) => "outage",
            Self::Loss(_) => "loss",
            Self::Command(_) => "command",
            Self::None => "none",
        }
    }

    /// A lasting fault should be detected; a passing one should be survived.
    pub fn lasts(self) -> bool {
        self.length_ms().is_none() && !matches!(self, Self::Loss(_) | Self::None)
    }

    /// How long it lasts, if it ends by itself.
    pub fn length_ms(self) -> Option<Millis> {
        match self {
            Self::Pause(ms) | Self::PauseObserver(ms) | Self::Outage(ms) => Some(ms),
            Self::Command(ms) => ms,
            _ => None,
        }
    }

    /// How long it can keep A from hearing B, if it ends by itself.
    pub fn longest_silence_ms(self) -> Option<Millis> {
        match self {
            // TCP doubles its wait after each loss.
            Self::Outage(ms) => Some(ms * 2),
            _ => self.length_ms(),
        }
    }

    /// For a fault of the link: the chance that a packet is lost on its way to the victims, and from them.
    pub fn losses(self) -> Option<[f64; 2]> {
        match self {
            Self::Blackhole | Self::Partition | Self::Outage(_) => Some([1.0, 1.0]),
            Self::OneWayIn => Some([1.0, 0.0]),
            Self::OneWayOut => Some([0.0, 1.0]),
            Self::Loss(chance) => Some([chance; 2]),
            _ => None,
        }
    }

    /// Whether it acts on packets in a way that the TCP proxy cannot.
    pub fn needs_a_switch(self) -> bool {
        self.losses().is_some() && !matches!(self, Self::Blackhole | Self::Outage(_))
    }

    /// Its event in `injector.jsonl`.
    pub fn event(self) -> &'static str {
        match self {
            Self::Kill => "kill_b",
            Self::Stop => "stop_b",
            Self::Pause(_) => "pause_b",
            Self::PauseObserver(_) => "pause_a",
            Self::None => "observe",
            _ => self.name(),
        }
    }

    /// The kind of fault that an event marks; its number is not part of it.
    pub fn of_event(event: &str) -> Option<Self> {
        Self::KINDS.into_iter().find(|fault| fault.event() == event)
    }
}

impl FromStr for Fault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected kill, stop, pause:MS, pause_observer:MS, blackhole, partition, \
            one_way_in, one_way_out, outage:MS, loss:P, command, command:MS or none, with MS from 0.1 \
            to 3600000 and P from 0 to 1";
        let (name, number) = text.split_once(':').unzip();
        let length = number.and_then(|ms| ms.parse().ok()).filter(|ms| INTERVALS_MS.contains(ms));
        let chance = number.and_then(|it| it.parse().ok()).filter(|it| (0.0..=1.0).contains(it));
        let kind = Self::KINDS.into_iter().find(|kind| kind.name() == name.unwrap_or(text));
        let fault = match kind.ok_or(EXPECTED)? {
            Self::Pause(_) => length.map(Self::Pause),
            Self::PauseObserver(_) => length.map(Self::PauseObserver),
            Self::Outage(_) => length.map(Self::Outage),
            Self::Loss(_) => chance.map(Self::Loss),
            Self::Command(_) if length.is_some() => Some(Self::Command(length)),
            plain => number.is_none().then_some(plain),
        };
        fault.ok_or(EXPECTED)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.length_ms()) {
            (Self::Loss(chance), _) => write!(f, "loss:{chance}"),
            (_, Some(ms)) => write!(f, "{}:{ms}", self.name()),
            (_, None) => f.write_str(self.name()),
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
