//! The real binaries, over real sockets and files.

mod aggregate;
mod compatibility;
mod crash;
mod detector;
mod experiment;
mod flags;
mod jitter;
mod library;
mod log;
mod mangle;
mod outage;
mod properties;
mod protocol;
mod race;
mod replay;
mod star;
mod support;

#[cfg(feature = "cluster")]
mod member;
