//! The faults of a scenario.

use kvnode_values::millis::Millis;
use kvnode_values::timing::INTERVALS_MS;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// What is done to the victims, once, after the warm-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum ScenarioFault {
    #[default]
    Kill,
    Stop,
    Pause(Millis),
    /// Nothing passes between their hosts and the others.
    Partition,
    /// Nothing reaches their hosts.
    OneWayIn,
    /// Nothing leaves their hosts.
    OneWayOut,
    /// A partition that ends by itself.
    Outage(Millis),
    /// Each frame between their hosts and the others is lost with this chance.
    Loss(f64),
    /// The scenario's own `fault`, which with a length is undone after it.
    Command(Option<Millis>),
    None,
}

impl ScenarioFault {
    /// As in `--fault`, without its number.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Stop => "stop",
            Self::Pause(_) => "pause",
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

    pub(super) fn length_ms(self) -> Option<Millis> {
        match self {
            Self::Pause(ms) | Self::Outage(ms) | Self::Command(Some(ms)) => Some(ms),
            _ => None,
        }
    }

    /// For a fault of the network: the chance that a frame is lost on its way to the victims, and from them.
    pub(super) fn losses(self) -> Option<[f64; 2]> {
        match self {
            Self::Partition | Self::Outage(_) => Some([1.0, 1.0]),
            Self::OneWayIn => Some([1.0, 0.0]),
            Self::OneWayOut => Some([0.0, 1.0]),
            Self::Loss(chance) => Some([chance; 2]),
            Self::Kill | Self::Stop | Self::Pause(_) | Self::Command(_) | Self::None => None,
        }
    }
}

impl FromStr for ScenarioFault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected kill, stop, pause:MS, partition, one_way_in, one_way_out, \
            outage:MS, loss:P, command, command:MS or none, with MS from 0.1 to 3600000 and P from 0 to 1";
        let length = |ms: &str| ms.parse().ok().filter(|ms| INTERVALS_MS.contains(ms));
        let fault = match text.split_once(':') {
            Some(("pause", ms)) => length(ms).map(Self::Pause),
            Some(("outage", ms)) => length(ms).map(Self::Outage),
            Some(("command", ms)) => length(ms).map(|ms| Self::Command(Some(ms))),
            Some(("loss", chance)) => {
                chance.parse().ok().filter(|it| (0.0..=1.0).contains(it)).map(Self::Loss)
            }
            // The sweep's word for it.
            _ if text == "blackhole" => Some(Self::Partition),
            _ => {
                let of_the_network = [Self::Partition, Self::OneWayIn, Self::OneWayOut];
                let others = [Self::Kill, Self::Stop, Self::Command(None), Self::None];
                others.into_iter().chain(of_the_network).find(|fault| fault.name() == text)
            }
        };
        fault.ok_or(EXPECTED)
    }
}

impl fmt::Display for ScenarioFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.length_ms()) {
            (Self::Loss(chance), _) => write!(f, "loss:{chance}"),
            (_, Some(ms)) => write!(f, "{}:{ms}", self.name()),
            (_, None) => f.write_str(self.name()),
        }
    }
}

impl TryFrom<String> for ScenarioFault {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ScenarioFault> for String {
    fn from(fault: ScenarioFault) -> Self {
        fault.to_string()
    }
}
