//! Queues that a real-time thread can fill without waiting for a slower one.

pub mod backlog;
pub mod cursor;
pub mod event_feed;
pub mod mailbox;
pub mod notifier;
