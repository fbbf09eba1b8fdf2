//! When is a peer dead? Pure code, with no clock and no socket: nodes and log replay share it.

mod chen;
mod monitor;
mod phi;
mod policy;
mod schedule;
mod settings;
mod stall;
mod verdict;
mod window;

pub use monitor::{LastHeartbeat, Liveness, PeerMonitor, Transition};
pub use policy::{Estimator, Policy, PolicyKind, Rule};
pub use schedule::{Schedule, Wake};
pub use settings::Settings;
pub use stall::{Stall, StallTotal};
pub use verdict::{Evidence, Sinks, Verdict, VerdictKind, VerdictSink};
