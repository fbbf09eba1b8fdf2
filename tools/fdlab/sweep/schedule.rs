//! Lists a sweep's trials, and runs them several at a time.

use super::manifest::{Manifest, SweepShard};
use crate::render::progress::Progress;
use crate::study::interrupt;
use fdlab_rig::hogs::Hogs;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::{Conditions, TrialPlan, stratified_phase};
use kvnode_support::cli::{Context, Exit, Result, failed};
use kvnode_support::os::clock::{self, MS};
use kvnode_support::scoped as threads;
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use kvnode_values::timing::Timing;
use std::fs;
use std::path::Path;
use std::sync::Mutex;

/// A sweep ends if this many trials, and then one more, fail to start before any does start.
const GIVE_UP_AFTER: usize = 4;
const RESUME: &str = "Mend that or lower --jobs, and the same command goes on from here";

pub(super) fn all_invalid(reason: &str) -> Result<()> {
    failed(format!("every trial is invalid: {reason}. Once that is mended, use a new --out"))
}

/// The phase of each of a cell's trials. Each extension divides the cycle into equal parts of its own,
/// and takes a new point in them. The points mirror each other about mid-cycle, so no median is skewed.
fn phases(earlier_counts: &[usize], count: usize) -> Vec<f64> {
    const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
    let mut all = Vec::new();
    for (extension, &total) in earlier_counts.iter().chain([&count]).enumerate() {
        let added = total.min(count).saturating_sub(all.len());
        // 0 at first. It stays clear of a part's ends, where a kill would race a ping.
        let shift = 0.6 * ((0.5 + extension as f64 * GOLDEN_RATIO).fract() - 0.5);
        all.extend((0..added).map(|index| {
            let towards_the_middle = if 2 * index < added { shift } else { -shift };
            stratified_phase(index, added) + towards_the_middle / added as f64
        }));
    }
    all
}

/// Shards are cut before the shuffle, so they fit together even if their seeds differ.
pub(super) fn plan_trials(manifest: &Manifest, shard: SweepShard, runs: &Path) -> Vec<TrialPlan> {
    let settings = &manifest.settings;
    let mut rng = Rng::new(manifest.seed);
    let phases = phases(&manifest.earlier_trials, settings.trials);
    let mut all = Vec::new();
    for &interval_ms in &settings.intervals {
        for &timeout_ms in &settings.timeouts {
            let timing = Timing { interval_ms, timeout_ms };
            for (index, &phase) in phases.iter().enumerate() {
                let run_id = format!("{}_{}", timing.run_id(manifest.created_ms), index + 1);
                let folder = runs.join(&run_id);
                all.push(TrialPlan { run_id, folder, timing, phase, seed: rng.below(1 << 32) });
            }
        }
    }
    let mut ours: Vec<_> = all.into_iter().skip(shard.number - 1).step_by(shard.count).collect();
    rng.shuffle(&mut ours);
    ours
}

/// What a sweep's threads share. After a failure, no further trial starts.
struct TrialQueue {
    pending: std::vec::IntoIter<TrialPlan>,
    failure: Option<Exit>,
    /// Trials whose nodes did not start; `None` once any did.
    never_started: Option<usize>,
}

pub(super) fn execute(conditions: &Conditions, pending: Vec<TrialPlan>) -> Result<()> {
    let _hogs = Hogs::start(conditions.setup.load)?;
    let progress = Progress::new(pending.len(), "trials");
    let queue = Mutex::new(TrialQueue {
        pending: pending.into_iter(),
        failure: None,
        never_started: Some(0),
    });
    let next = || {
        let mut queue = lock(&queue);
        if queue.failure.is_some() || interrupt::is_interrupted() {
            None
        } else {
            queue.pending.next()
        }
    };
    let run_one = |plan: TrialPlan| -> Result<()> {
        if plan.folder.exists() {
            fs::remove_dir_all(&plan.folder)
                .context(format!("cannot redo {}", plan.folder.display()))?;
        }
        let trial = injector::run(conditions, &plan)?;
        progress.step();
        if let Some(reason) = injector::machine_failure(&trial) {
            return failed(format!("{reason}. {RESUME}"));
        }
        match (injector::start_failure(&trial), &mut lock(&queue).never_started) {
            (Some(reason), Some(GIVE_UP_AFTER..)) => return all_invalid(reason),
            (Some(_), Some(count)) => *count += 1,
            (_, count) => *count = None,
        }
        Ok(())
    };
    let work = |job: u64| {
        // Trials that start together would also fork, wake and be killed together.
        let stagger = conditions.warmup_ms.min(2000) * MS / conditions.jobs as u64;
        clock::sleep_until(clock::now() + job * stagger);
        while let Some(plan) = next() {
            if let Err(failure) = run_one(plan) {
                lock(&queue).failure = Some(failure);
            }
        }
    };
    std::thread::scope(|scope| {
        let start = |job| threads::spawn(scope, move || work(job)).map(drop);
        if let Err(error) = (0..conditions.jobs as u64).try_for_each(start) {
            lock(&queue).failure = failed::<()>(format!("{error}. {RESUME}")).err();
        }
    });
    let queue = queue.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner());
    queue.failure.map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extension_keeps_the_old_phases_and_adds_new_ones_around_mid_cycle() {
        assert_eq!(phases(&[], 4), [0.125, 0.375, 0.625, 0.875]);
        let mut all = phases(&[4, 8], 12);
        assert_eq!(all[..8], phases(&[4], 8));
        assert_eq!(all[..4], phases(&[], 4));
        assert!((all.iter().sum::<f64>() / 12.0 - 0.5).abs() < 1e-9);
        all.sort_by(f64::total_cmp);
        assert!(all.windows(2).all(|pair| pair[1] - pair[0] > 0.03), "{all:?}");
    }
}
