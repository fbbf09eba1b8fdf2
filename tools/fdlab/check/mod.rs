//! The sanity checklist for an implementation (`check`).

pub(crate) mod command;
mod finding;
mod store;
mod timing;
mod trials;
