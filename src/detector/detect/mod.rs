//! When is a peer dead? The deciding is pure, with no clock and no socket, so nodes and log replay
//! share it.

mod chen;
pub mod flags;
mod monitor;
mod phi;
mod policy;
mod redial;
mod schedule;
mod settings;
mod stall;
mod verdict;
mod wakes;
mod window;

pub use monitor::LastHeartbeat;
pub(crate) use monitor::Liveness;
pub use monitor::{PeerMonitor, Transition};
pub(crate) use policy::Estimator;
pub use policy::{Policy, PolicyKind, Rule};
pub use redial::{Path, RedialPace, Silence};
pub(crate) use schedule::Schedule;
pub use settings::{CheckMode, Settings};
pub(crate) use stall::StallMeter;
pub use stall::StallTotal;
pub use verdict::{Evidence, Verdict, VerdictKind};
pub(crate) use wakes::WakeTally;
pub use window::Window;
