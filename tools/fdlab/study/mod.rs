//! What the commands that measure share.

pub mod flags;
pub mod interrupt;
pub mod remote_flags;
pub mod resume;
pub mod trial_table;
pub mod variant;
