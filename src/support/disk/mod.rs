//! Data folders and small files.

pub mod folder;
pub mod map_file;
pub mod small_file;
pub mod wait;
