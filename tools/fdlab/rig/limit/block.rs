//! A block: the gaps of one setup at one interval, over some seconds.

use super::gaps::Gap;
use super::watch::{Watched, watch};
use crate::inject::pair::PairPlan;
use crate::interference::Interference;
use crate::launch::launcher::Launcher;
use crate::launch::procfs;
use crate::launch::scratch::scratch;
use fdlab_model::hold_up::{self, HoldUps, LateCause};
use fdlab_model::setup::Usage;
use fdlab_model::tally::Tally;
use kvnode_support::os::clock::{self, Nanos, SECOND, US};
use kvnode_values::millis::{Millis, ms};
use kvnode_values::timing::Timing;
use serde::{Deserialize, Serialize};

/// The longest gaps of a block are kept one by one.
const KEPT_GAPS: usize = 50;
/// So long a timeout that no death cuts a gap short.
const NO_TIMEOUT_MS: Millis = ms(60_000);
/// A block holds at least so many gaps.
const FEWEST_INTERVALS: u64 = 5;

/// One of the longest gaps.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LongGap {
    /// When its second ack was due, on `CLOCK_MONOTONIC`.
    pub due_us: u64,
    /// Past the interval.
    pub late_us: f64,
    /// The part of that by which the ping was late, if the log shows it. The rest is the ack's.
    pub ping_late_us: Option<f64>,
    /// The node that most of it is due to.
    pub pid: u32,
    pub cause: LateCause,
}

/// What a block measured. Times are in microseconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GapBlock {
    /// The timeout that the pair was held to, if any.
    pub timeout_ms: Option<Millis>,
    pub deaths: usize,
    /// The sum of the gaps.
    pub observed_us: f64,
    pub longest_gap_us: f64,
    /// Whether the log has times only in whole milliseconds.
    pub is_coarse: bool,
    pub past_interval_us: Tally,
    /// The time between two pings, past the interval.
    pub ping_late_us: Tally,
    pub round_trip_us: Tally,
    /// The longest first.
    pub longest: Vec<LongGap>,
    /// Of each run of the pair.
    pub detector_usage: Vec<Usage>,
    pub monitored_usage: Vec<Usage>,
    /// The detector's class, as read back from its process.
    pub in_force: Option<String>,
    pub interference: Interference,
}

/// How to measure one block.
pub struct GapPlan<'a> {
    pub launcher: &'a Launcher,
    pub interval_ms: Millis,
    /// With one, false deaths really happen.
    pub timeout_ms: Option<Millis>,
    pub seconds: u64,
}

impl GapPlan<'_> {
    /// The error says why the pair cannot be run.
    pub fn measure(&self) -> Result<GapBlock, String> {
        if self.timeout_ms.is_none() {
            return self.measure_with(self.launcher);
        }
        // `--recover` saves a new start after each death, but a node need not take it.
        let mut recovering = self.launcher.clone();
        recovering.extra.push("--recover".into());
        self.measure_with(&recovering).or_else(|_| self.measure_with(self.launcher))
    }

    fn measure_with(&self, launcher: &Launcher) -> Result<GapBlock, String> {
        let times_before = procfs::cpu_times();
        let interval = self.interval_ms.nanos();
        let timeout_ms = self.timeout_ms.unwrap_or(NO_TIMEOUT_MS.max(self.interval_ms * 10));
        let timing = Timing { interval_ms: self.interval_ms, timeout_ms };
        let length = (self.seconds * SECOND).max(FEWEST_INTERVALS * interval);
        // A pair that keeps dying as it starts would never fill the block.
        let give_up = clock::now() + 2 * length + 3 * SECOND;
        let mut block = GapBlock { timeout_ms: self.timeout_ms, ..Default::default() };
        let mut left = length;
        while left > length / 10 + 2 * interval && clock::now() < give_up {
            let scratch = scratch().map_err(|why| why.to_string())?;
            let run_id = &timing.run_id(clock::wall_ms());
            let plan = PairPlan { launcher, folder: scratch.path(), run_id, timing, link: None };
            block.add(watch(&plan, left)?, 1000.0 * self.interval_ms.to_f64());
            left = length.saturating_sub(block.observed_us as Nanos * US);
        }
        block.interference = Interference::between(times_before, procfs::cpu_times());
        Ok(block)
    }
}

impl GapBlock {
    fn add(&mut self, mut run: Watched, interval_us: f64) {
        for gap in &run.gaps {
            self.observed_us += gap.length_us;
            self.longest_gap_us = self.longest_gap_us.max(gap.length_us);
            self.past_interval_us.add(gap.length_us - interval_us);
            gap.between_pings_us.inspect(|us| self.ping_late_us.add(us - interval_us));
            gap.round_trip_us.inspect(|&us| self.round_trip_us.add(us));
        }
        run.gaps.sort_by(|a, b| b.length_us.total_cmp(&a.length_us));
        run.gaps.truncate(KEPT_GAPS);
        self.longest.extend(explain(&run, interval_us));
        self.longest.sort_by(|a, b| b.late_us.total_cmp(&a.late_us));
        self.longest.truncate(KEPT_GAPS);
        self.deaths += run.deaths;
        self.is_coarse |= run.is_coarse;
        self.detector_usage.extend(run.detector.usage);
        self.monitored_usage.extend(run.monitored.usage);
        self.in_force = run.in_force.or(self.in_force.take());
    }
}

/// Each of the run's gaps, with its cause.
fn explain(run: &Watched, interval_us: f64) -> Vec<LongGap> {
    let judge = |gap: &Gap| {
        let late_us = gap.length_us - interval_us;
        let ping_late_us = gap.between_pings_us.map(|us| us - interval_us);
        let is_the_ping_s = ping_late_us.is_some_and(|us| us >= late_us / 2.0);
        let [of_a, of_b] = [&run.detector, &run.monitored].map(|node| node.hold_ups_in(gap));
        // A late ack is B's doing, unless only A was held up, and so read it late.
        let was_held_up =
            |it: HoldUps| matches!(it.cause(late_us), LateCause::Waited | LateCause::Throttled);
        let (pid, hold_ups) = match is_the_ping_s || (was_held_up(of_a) && !was_held_up(of_b)) {
            true => (run.detector.pid, of_a),
            false => (run.monitored.pid, of_b),
        };
        let due_us = gap.from / US + interval_us as u64;
        (LongGap { due_us, late_us, ping_late_us, pid, cause: LateCause::Unknown }, hold_ups)
    };
    let judged: Vec<_> = run.gaps.iter().map(judge).collect();
    let lates: Vec<_> = judged.iter().map(|&(gap, hold_ups)| (gap.late_us, hold_ups)).collect();
    let causes = hold_up::causes(&lates, run.detector.stolen_us());
    judged.into_iter().zip(causes).map(|((gap, _), cause)| LongGap { cause, ..gap }).collect()
}
