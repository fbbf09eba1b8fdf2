//! Every kind of study. `--help`, `aggregate` and `diff` know of a kind from its line here.

use crate::study::Preset;
use crate::{compare, jitter, limit, scenario, sweep};

/// The first also reads logs that belong to no study.
pub(crate) static PRESETS: &[&Preset] = &[
    &sweep::command::PRESET,
    &compare::command::PRESET,
    &jitter::command::PRESET,
    &limit::command::PRESET,
    &scenario::command::PRESET,
];
