//! Counts the verdicts about processes that are healthy, and that their observers can reach.

use super::deployment::Deployment;
use super::observation::Relation;
use super::probe::Probe;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::scoped as threads;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Each observer is asked about every subject, so these questions come seldom.
const ROUND_EVERY: Nanos = 100 * MS;

/// How often the detection probe fires for each relation while `work` goes on. Relations of one observer
/// lie together.
pub(super) fn count_during<T>(
    deployment: &Deployment,
    relations: &[Relation],
    work: impl FnOnce() -> Result<T, String>,
) -> Result<(Vec<usize>, T), String> {
    let spec = &deployment.scenario.detection;
    if spec.log.is_some() {
        // Nothing is timed, so the logs are read only before and after.
        let lines = |it: &Relation| Ok(it.probe(deployment, spec)?.count_lines().unwrap_or(0));
        let count = || relations.iter().map(lines).collect::<Result<Vec<_>, String>>();
        let (before, result, after) = (count()?, work()?, count()?);
        let new = after.into_iter().zip(before).map(|(after, before)| after.saturating_sub(before));
        return Ok((new.collect(), result));
    }
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let start = |own: &[Relation]| {
            let probes =
                own.iter().map(|it| it.probe(deployment, spec)).collect::<Result<_, _>>()?;
            threads::spawn(scope, move || count_changes(probes, is_over))
                .map_err(|it| it.to_string())
        };
        let started: Result<Vec<_>, String> =
            relations.chunk_by(|a, b| a.observer == b.observer).map(start).collect();
        let ended = started.and_then(|counters| Ok((counters, work()?)));
        is_over.store(true, SeqCst);
        let (counters, result) = ended?;
        Ok((counters.into_iter().flat_map(threads::join).collect(), result))
    })
}

/// For each probe, how often it has come to hold.
fn count_changes(mut probes: Vec<Probe>, is_over: &AtomicBool) -> Vec<usize> {
    let first_look = |probe: &mut Probe| probe.start_from_now() && probe.holds();
    let mut held: Vec<_> = probes.iter_mut().map(first_look).collect();
    let mut counts = vec![0; probes.len()];
    let mut is_last_round = false;
    while !is_last_round {
        clock::sleep_until(clock::now() + ROUND_EVERY);
        is_last_round = is_over.load(SeqCst);
        for ((probe, held), count) in probes.iter_mut().zip(&mut held).zip(&mut counts) {
            // An answer that is lost does not make the same verdict a new one.
            if let (holds, true) = (probe.holds(), probe.has_answer()) {
                *count += usize::from(holds && !*held);
                *held = holds;
            }
        }
    }
    counts
}
