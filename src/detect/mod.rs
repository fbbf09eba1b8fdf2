//! When is a peer dead? Pure code, with no clock and no socket: nodes and log replay share it.

mod chen;
mod phi;
mod policy;
mod schedule;
mod settings;
mod verdict;
mod window;

pub use policy::{Estimator, Policy, Rule};
pub use schedule::{Schedule, Wake};
pub use settings::Settings;
pub use verdict::{Change, Heard, Verdict};
