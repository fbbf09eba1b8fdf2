//! The real binaries, over real sockets and files.

mod aggregate;
#[cfg(feature = "tls")]
mod authority;
mod checklist;
mod commands;
mod compare;
mod compatibility;
mod config;
mod crash;
mod detector;
mod diff;
mod doors;
mod experiment;
mod flags;
mod idle;
mod jitter;
mod lab_crash;
mod lab_outage;
mod library;
mod limit;
mod log;
mod machine;
mod made_runs;
mod mangle;
mod metrics;
mod outage;
mod pause;
mod presets;
mod properties;
mod protocol;
mod race;
mod raced_heartbeats;
mod remote;
mod replay;
mod report;
mod scenario;
mod scenario_network;
mod source;
mod star;
mod stop;
mod study;
mod support;
#[cfg(feature = "tls")]
mod tap;
mod traces;

#[cfg(feature = "cluster")]
mod member;
