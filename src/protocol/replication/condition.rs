//! What a conditional write requires of a key.

use super::version::Version;
use crate::uid::Uid;
use serde::{Deserialize, Serialize};

/// The values that a condition names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revisions {
    /// Any value at all.
    Any,
    /// Those with these uuids.
    OneOf(Vec<Uid>),
}

impl Revisions {
    pub fn contains(&self, value: Option<Uid>) -> bool {
        match self {
            Self::Any => value.is_some(),
            Self::OneOf(uuids) => value.is_some_and(|uuid| uuids.contains(&uuid)),
        }
    }
}

/// HTTP's two preconditions. Both must hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// The key's value must be one of these.
    pub if_match: Option<Revisions>,
    /// The key's value, if it has one, must be none of these.
    pub if_none_match: Option<Revisions>,
}

impl Condition {
    pub(super) fn holds_for(&self, current: Option<&Version>) -> bool {
        let value = current.filter(|version| version.value().is_some()).map(|version| version.uuid);
        self.if_match.as_ref().is_none_or(|wanted| wanted.contains(value))
            && self.if_none_match.as_ref().is_none_or(|unwanted| !unwanted.contains(value))
    }
}
