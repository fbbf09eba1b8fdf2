//! Whether the trials of one setup differ from those of another, for `compare` and `sweep`.

pub(crate) mod contender;
pub(crate) mod finding;
pub(crate) mod ratios;
pub(crate) mod tick_phase;
