//! A member's data folder, and the database in it.

pub mod disk;
pub mod folder;
mod overlay;
