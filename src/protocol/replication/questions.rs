//! What is asked of the council's members, and what they answer.

use super::MESSAGE_BYTES;
use super::council::{Council, CouncilId, Run};
use super::version::{Dot, Time, Update, Version};
use super::version_vector::VersionVector;
use crate::counter::ceiling;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Orders the attempts to replace one council.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub attempt: u64,
    pub proposer: Run,
}

/// A successor that an acceptor has voted for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    pub council: Arc<Council>,
}

/// The two phases of a conditional write, and the two of an election.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Promise to accept no earlier write of the key, and say what you hold of it.
    Prepare {
        key: Arc<str>,
        time: Time,
        /// The version that the asker has, which need not be sent.
        holds: Option<Dot>,
    },
    Accept(Update),
    /// Take no more writes for this council, and vote for no proposal with a lower ballot.
    Seal(Ballot),
    Choose(Proposal),
}

/// What a member that has sealed its council hands on to the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Legacy {
    pub vector: VersionVector,
    pub horizon_ms: u64,
    pub proposal: Option<Proposal>,
    /// It is fit and willing to have a seat.
    pub stands: bool,
}

/// The answer to one question.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Promised {
        /// Unless it is the asker's.
        version: Option<Version>,
        /// The asker's version was deleted, and the tombstone is collected.
        is_deleted: bool,
    },
    Sealed(Legacy),
    Granted,
    /// A write of the key must be later than this.
    TooEarly(Time),
    /// An election needs a higher ballot than this.
    Outbid(Ballot),
    /// It has another council, has no valid seat, or has not caught up.
    Unable,
}

/// All that one transaction asks of one member. With no questions, it only tells of a council.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Questions {
    /// The asker's, unless the member is known to have it.
    pub council: Option<Arc<Council>>,
    /// Each with the council that it is meant for.
    pub questions: Vec<(CouncilId, Question)>,
}

/// In the order of the questions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answers {
    pub run: Run,
    /// The member's, unless every question was meant for that.
    pub council: Option<Arc<Council>>,
    pub answers: Vec<Answer>,
}

impl Proposal {
    fn is_sound(&self, wall_ms: u64) -> bool {
        self.ballot.attempt < ceiling(wall_ms) && self.council.is_sound(wall_ms)
    }
}

impl Question {
    /// Roughly its size in a message.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Accept(update) => update.bytes(),
            // The answer may hold a value, so few enough go together for the largest.
            _ => MESSAGE_BYTES / 6,
        }
    }
}

impl Questions {
    pub fn is_sound(&self, wall_ms: u64) -> bool {
        let is_sound = |(_, question): &(_, Question)| match question {
            Question::Prepare { time, .. } => time.is_sound(wall_ms),
            Question::Accept(update) => update.is_sound(wall_ms),
            Question::Seal(ballot) => ballot.attempt < ceiling(wall_ms),
            Question::Choose(proposal) => proposal.is_sound(wall_ms),
        };
        self.council.iter().all(|it| it.is_sound(wall_ms)) && self.questions.iter().all(is_sound)
    }

    /// About how much they may add to a store.
    pub fn growth(&self) -> usize {
        let growth = |(_, question): &(_, Question)| match question {
            Question::Accept(update) => update.growth(),
            _ => 0,
        };
        self.questions.iter().map(growth).sum()
    }
}

impl Answers {
    pub fn is_sound(&self, wall_ms: u64) -> bool {
        let is_sound = |answer: &Answer| match answer {
            Answer::Promised { version, .. } => version.iter().all(|it| it.is_sound(wall_ms)),
            Answer::Sealed(legacy) => {
                legacy.vector.is_sound(wall_ms)
                    && legacy.horizon_ms < ceiling(wall_ms)
                    && legacy.proposal.iter().all(|it| it.is_sound(wall_ms))
            }
            Answer::TooEarly(time) => time.is_sound(wall_ms),
            Answer::Outbid(ballot) => ballot.attempt < ceiling(wall_ms),
            Answer::Granted | Answer::Unable => true,
        };
        self.council.iter().all(|it| it.is_sound(wall_ms)) && self.answers.iter().all(is_sound)
    }
}
