//! A member's data folder, and the database in it.

pub(crate) mod disk;
pub(crate) mod folder;
mod overlay;
