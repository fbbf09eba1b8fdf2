//! Runs the product's own lock-free code under loom, which tries every order of its threads' steps.
//!
//! Each file under test takes its atomics from its parent module, which here is this one.

#[path = "../../src/detector/race/answers.rs"]
mod answers;
#[path = "../../src/detector/pair/handoff.rs"]
mod handoff;
#[allow(dead_code, unreachable_pub, reason = "it is public in its own crate")]
#[path = "../../src/support/queue/mailbox.rs"]
mod mailbox;
#[path = "../../src/detector/race/relay.rs"]
mod relay;

mod atomics;
mod claims;
mod dead_flag;
mod parts;
mod queues;

use atomics::{AtomicBool, AtomicU64};
use kvnode_detector::detect;

/// Tries every run in which threads are pre-empted at most so often.
fn explore(preemptions: usize, run: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(run);
}
