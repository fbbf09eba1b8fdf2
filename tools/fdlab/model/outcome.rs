//! How a trial ended, whatever was tried.

use serde::{Deserialize, Serialize};

/// Each trial has exactly one outcome, and only `Detected` enters latency figures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// By every observer.
    Detected,
    Survived,
    FalsePositive,
    Undetected,
    #[default]
    Invalid,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Detected => "detected",
            Self::Survived => "survived",
            Self::FalsePositive => "false_positive",
            Self::Undetected => "undetected",
            Self::Invalid => "invalid",
        }
    }
}

/// How many trials had each outcome.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutcomeCounts {
    pub detected: usize,
    pub survived: usize,
    pub false_positive: usize,
    pub undetected: usize,
    pub invalid: usize,
}

impl OutcomeCounts {
    pub fn of(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        let mut counts = Self::default();
        for outcome in outcomes {
            match outcome {
                Outcome::Detected => counts.detected += 1,
                Outcome::Survived => counts.survived += 1,
                Outcome::FalsePositive => counts.false_positive += 1,
                Outcome::Undetected => counts.undetected += 1,
                Outcome::Invalid => counts.invalid += 1,
            }
        }
        counts
    }

    pub fn valid(self) -> usize {
        self.detected + self.survived + self.wrong()
    }

    /// The trials in which the detector was wrong.
    pub fn wrong(self) -> usize {
        self.false_positive + self.undetected
    }
}
