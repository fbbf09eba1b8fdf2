//! The sanity checklist for an implementation (`check`).

pub mod command;
mod finding;
mod store;
mod timing;
