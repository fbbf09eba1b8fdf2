//! Small tools that every layer uses.

pub(crate) mod backlog;
pub(crate) mod budget;
pub(crate) mod cli;
pub(crate) mod cursor;
pub(crate) mod event_feed;
pub(crate) mod folder;
pub(crate) mod histogram;
pub(crate) mod mailbox;
pub(crate) mod map_file;
pub(crate) mod notifier;
pub(crate) mod rng;
pub(crate) mod stderr;
pub(crate) mod tags;
pub(crate) mod text;
pub(crate) mod thread;
pub(crate) mod ticker;
pub(crate) mod timing;
