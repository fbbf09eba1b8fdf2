//! The output of `ping`, in any language.

pub(super) mod fping;
mod line;
pub(super) mod unix;
pub(super) mod windows;

use super::reply::{Run, Trace};
use kvnode_support::cli::{Result, failed};
use std::path::Path;

/// Moves a run that has ended into `runs`, unless it sent nothing.
fn end_run(run: &mut Run, runs: &mut Vec<Run>) {
    runs.extend(Some(std::mem::take(run)).filter(|run| !run.is_empty()));
}

/// A loop of single pings is one recording, in which only the times show the gaps.
fn join_single_pings(trace: &mut Trace, path: &Path) -> Result<()> {
    let first = trace.replies().next().map(|reply| reply.seq);
    let is_single =
        |run: &Run| run.lost_before.count + run.lost_after.count == 0 || run.replies.is_empty();
    if trace.replies().count() < 3
        || !trace.runs.iter().all(is_single)
        || trace.replies().any(|reply| Some(reply.seq) != first)
    {
        return Ok(());
    }
    let mut joined = Run::with_times();
    for run in trace.runs.drain(..) {
        if !run.has_times && run.started_at.is_none() && !run.replies.is_empty() {
            return failed(format!(
                "{} has one ping a run and no times, so it cannot show how long the gaps were; let \
                 ping run on, or put the time at the start of each line",
                path.display()
            ));
        }
        joined.add_losses(run.lost_before.count, run.lost_before.at.or(run.started_at));
        for mut reply in run.replies {
            reply.seq = None;
            if let Some(at) = run.started_at.filter(|_| !run.has_times) {
                reply.arrived = at + reply.round_trip();
            }
            joined.add_reply(reply);
        }
    }
    trace.runs.push(joined);
    Ok(())
}
