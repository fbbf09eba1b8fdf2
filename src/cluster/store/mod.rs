//! A member's data folder, and the thread that commits to it.

pub mod committer;
pub mod disk;
pub mod feed;
pub mod folder;
mod overlay;
