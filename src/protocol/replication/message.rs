//! What members say to each other about data.

use super::council::Council;
use super::questions::{Answers, Questions};
use super::rows::Row;
use super::version::{Time, Update};
use super::version_vector::VersionVector;
use crate::checksum::Checksum;
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

/// New updates that spread together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rumour {
    pub updates: Arc<[Update]>,
    /// Nodes that have it, or are being told by someone.
    pub told: Vec<Uid>,
}

/// What a node holds, and who else it knows may hold data. Tombstone collection rests on these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VectorReport {
    pub vector: VersionVector,
    pub roster: BTreeSet<Uid>,
    pub council: Arc<Council>,
    pub wall_ms: u64,
}

impl VectorReport {
    fn is_sound(&self, wall_ms: u64) -> bool {
        self.vector.is_sound(wall_ms) && self.council.is_sound(wall_ms)
    }

    /// Of all but its clock.
    pub(super) fn checksum(&self) -> Checksum {
        let roster = self.roster.iter().flat_map(|uid| uid.0.to_le_bytes());
        let vector = serde_json::to_vec(&(&self.vector, self.council.id)).unwrap_or_default();
        Checksum::of(vector.into_iter().chain(roster))
    }
}

/// What a requester asks its source for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PullScope {
    /// Every row after this one, in key order; values older than `oldest_ms` may be left out.
    Rows { after: Option<Row>, oldest_ms: u64 },
    /// Whatever is in neither the requester's version vector nor this one, which earlier pages covered.
    Missing { covered: VersionVector },
}

/// One bounded part of a source's answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncPage {
    pub updates: Vec<Update>,
    /// For `Rows`: the last row looked at.
    pub through: Option<Row>,
    /// For `Rows`: an old value was left out.
    pub left_out: bool,
    /// For `Missing`: the part of the source's version vector that this page accounts for.
    pub covered: VersionVector,
    pub complete: bool,
    /// The source has no tombstone for these any more.
    pub collected: VersionVector,
    pub floor: Time,
    /// For `Missing`, if a count was asked for: the updates that are still to come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remaining: Option<u64>,
    /// For `Rows`: all the values and tombstones that the source has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub total: Option<u64>,
    /// The requester had no room for it, and has kept only its deletes.
    #[serde(skip)]
    pub only_deletes: bool,
}

impl SyncPage {
    /// A last page with nothing in it.
    pub(super) fn empty(collected: VersionVector, floor: Time) -> Self {
        Self {
            updates: vec![],
            through: None,
            left_out: false,
            covered: VersionVector::default(),
            complete: true,
            collected,
            floor,
            remaining: None,
            total: None,
            only_deletes: false,
        }
    }
}

/// All that a source has to add when its report is the requester's, and its page is empty.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Agreement {
    pub wall_ms: u64,
    pub floor: Time,
}

/// A request about data, or its answer, which carries the same `call`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaMessage {
    Rumours {
        call: u64,
        rumours: Vec<Rumour>,
    },
    /// For each rumour, whether any of it was news.
    Feedback {
        call: u64,
        fresh: Vec<bool>,
    },
    Pull {
        call: u64,
        report: VectorReport,
        want: PullScope,
        limit: usize,
        /// The size of page that suits the link.
        max_bytes: usize,
        /// Asks for the page's `remaining`.
        #[serde(default)]
        count: bool,
    },
    /// No page means that the node cannot be this requester's source.
    Pulled {
        call: u64,
        report: VectorReport,
        page: Option<SyncPage>,
    },
    /// In place of a `Pull` that is likely to bring nothing: is your report the same as mine?
    Compare {
        call: u64,
        checksum: Checksum,
        wall_ms: u64,
    },
    /// With no agreement, the requester must pull.
    Compared {
        call: u64,
        agreement: Option<Agreement>,
    },
    AskVector {
        call: u64,
    },
    Vector {
        call: u64,
        report: VectorReport,
        /// The node has finished its copy, and skipped nothing.
        is_whole: bool,
    },
    /// From a node that is stopping, or has been retired.
    HandOver {
        call: u64,
        updates: Vec<Update>,
    },
    HandedOver {
        call: u64,
        /// How many of them it left, because it cannot tell whether their keys were deleted since.
        /// `None` if it cannot be an heir.
        doubted: Option<u64>,
    },
    Questions {
        call: u64,
        questions: Questions,
    },
    Answers {
        call: u64,
        answers: Answers,
    },
    /// Which version of the key do you hold?
    Poll {
        call: u64,
        key: Arc<str>,
    },
    Ballot {
        call: u64,
        holds: Option<Uid>,
    },
}

impl ReplicaMessage {
    /// Ties an answer to its question.
    pub fn call(&self) -> u64 {
        match *self {
            Self::Rumours { call, .. }
            | Self::Feedback { call, .. }
            | Self::Pull { call, .. }
            | Self::Pulled { call, .. }
            | Self::Compare { call, .. }
            | Self::Compared { call, .. }
            | Self::AskVector { call }
            | Self::Vector { call, .. }
            | Self::HandOver { call, .. }
            | Self::HandedOver { call, .. }
            | Self::Questions { call, .. }
            | Self::Answers { call, .. }
            | Self::Poll { call, .. }
            | Self::Ballot { call, .. } => call,
        }
    }

    /// The sender's, if it carries one.
    pub(super) fn report(&self) -> Option<&VectorReport> {
        match self {
            Self::Pull { report, .. }
            | Self::Pulled { report, .. }
            | Self::Vector { report, .. } => Some(report),
            _ => None,
        }
    }

    /// A message is taken whole or not at all: its version vector claims every update in it.
    pub fn is_sound(&self, wall_ms: u64) -> bool {
        let all = |updates: &[Update]| updates.iter().all(|update| update.is_sound(wall_ms));
        let page = |page: &SyncPage| {
            all(&page.updates)
                && page.floor.is_sound(wall_ms)
                && [&page.covered, &page.collected].iter().all(|vector| vector.is_sound(wall_ms))
        };
        match self {
            Self::Rumours { rumours, .. } => rumours.iter().all(|rumour| all(&rumour.updates)),
            Self::Pull { report, .. } | Self::Vector { report, .. } => report.is_sound(wall_ms),
            Self::Pulled { report, page: sent, .. } => {
                report.is_sound(wall_ms) && sent.iter().all(page)
            }
            Self::HandOver { updates, .. } => all(updates),
            Self::Questions { questions, .. } => questions.is_sound(wall_ms),
            Self::Answers { answers, .. } => answers.is_sound(wall_ms),
            Self::Compared { agreement: Some(agreed), .. } => agreed.floor.is_sound(wall_ms),
            _ => true,
        }
    }

    /// Each delete in a page, as a message of its own.
    pub fn single_deletes(&self) -> Vec<Self> {
        let Self::Pulled { call, page: Some(page), .. } = self else { return Vec::new() };
        let alone = |update: &Update| Self::Rumours {
            call: *call,
            rumours: vec![Rumour { updates: [update.clone()].into(), told: Vec::new() }],
        };
        page.updates.iter().filter(|update| update.growth() == 0).map(alone).collect()
    }

    /// What a full disk can still take of a page. `None` for any other message.
    pub fn only_deletes(mut self) -> Option<Self> {
        let Self::Pulled { page: Some(page), .. } = &mut self else { return None };
        page.updates.retain(|update| update.growth() == 0);
        page.only_deletes = true;
        Some(self)
    }

    /// About how much taking it may add to the store.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Rumours { rumours, .. } => {
                rumours.iter().flat_map(|rumour| rumour.updates.iter()).map(Update::growth).sum()
            }
            Self::Pulled { page: Some(page), .. } => page.updates.iter().map(Update::growth).sum(),
            Self::HandOver { updates, .. } => updates.iter().map(Update::growth).sum(),
            Self::Questions { questions, .. } => questions.growth(),
            _ => 0,
        }
    }
}
