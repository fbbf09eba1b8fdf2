//! Results that should not be taken at face value, each with its likely cause.

use super::cells::{Cell, SweepGrid};
use fdlab_model::estimate::Estimate;
use fdlab_model::judge::evidence::RunEvidence;
use fdlab_model::judge::trial::{DISTURBED_US, Trial};
use fdlab_model::number::{counted, duration};
use fdlab_model::stats::Sorted;
use std::collections::BTreeMap;

/// The share of disturbed trials above which a grid's figures are in doubt.
const NOISY_SHARE: f64 = 0.1;
/// How far a median's interval may lie from the model: one check, and a share of the model.
const MODEL_SLACK_MS: f64 = 10.0;
const MODEL_SLACK_SHARE: f64 = 0.03;
/// Kills count as sharing a phase if this many lie within this share of the cycle. By chance that
/// happens to one set in thirty, and to larger sets far less often.
const FEWEST_BUNCHED: usize = 4;
const BUNCHED_WITHIN: f64 = 0.2;

pub(super) fn warnings(grid: &SweepGrid) -> Vec<String> {
    let checks = [
        other_timing,
        skewed_clocks,
        nothing_detected,
        defies_model,
        shared_phase,
        missed_evidence,
        late_node,
        late_injector,
        false_starts,
    ];
    checks.iter().filter_map(|check| check(grid)).chain(invalid(grid)).collect()
}

fn place(cell: &Cell) -> String {
    format!("interval {} ms and timeout {} ms", cell.timing.interval_ms, cell.timing.timeout_ms)
}

fn other_timing(grid: &SweepGrid) -> Option<String> {
    let differs = |trial: &Trial| trial.given_timing().zip(trial.timing).filter(|(a, b)| a != b);
    let (given, logged) = grid.trials.iter().find_map(differs)?;
    Some(format!(
        "the node was given interval {} ms and timeout {} ms, but logs {} and {}. Its cells go by its \
         log; look for a wrapper or a setting that overrides the flags",
        given.interval_ms, given.timeout_ms, logged.interval_ms, logged.timeout_ms
    ))
}

/// On one clock, the last ack comes within the interval before the fault.
fn skewed_clocks(grid: &SweepGrid) -> Option<String> {
    let outside_ms = |trial: &Trial| {
        let RunEvidence { injector, detector, .. } = &trial.evidence;
        trial.latency.filter(|_| injector.start.setup.is_none() || detector.has_own_clock)?;
        let after_ms = detector.last_ack?.us_since(injector.fault?.at) / 1000.0;
        let after_ms = after_ms - trial.link().typical_delay_ms();
        Some(after_ms - after_ms.clamp(-(trial.timing?.interval_ms.to_f64()), 0.0))
    };
    let skew_ms = grid.of_trials(outside_ms).median().filter(|ms| ms.abs() > MODEL_SLACK_MS)?;
    Some(format!(
        "the last ack is typically {} too {} for the time of the fault. Unless the link explains that, the \
         two logs are on clocks that differ by more, and every latency is out by as much; --via_b corrects \
         for a second host",
        duration(skew_ms.abs()),
        if skew_ms < 0.0 { "early" } else { "late" }
    ))
}

fn nothing_detected(grid: &SweepGrid) -> Option<String> {
    let is_empty = |cell: &&Cell| cell.counts.detected == 0 && cell.counts.valid() > 0;
    let empty: Vec<_> = grid.cells.iter().filter(is_empty).filter(|_| grid.fault_lasts()).collect();
    let first = empty.first()?;
    let cause = if first.counts.false_positive < first.counts.undetected {
        "The detector may never log declared_dead, or be slower than --wait_ms; try fdlab check"
    } else if first.timing.timeout_ms <= first.timing.interval_ms {
        "A timeout no longer than the interval runs out between two heartbeats"
    } else {
        "The detector declared before the fault: the timeout is too short for this link or machine"
    };
    Some(format!(
        "nothing was detected in {} of {}, such as {}. {cause}",
        empty.len(),
        counted(grid.cells.len(), "cell"),
        place(first)
    ))
}

/// By how much the model lies outside what a cell's trials allow; negative if they were quicker.
fn distance_from_model_ms(cell: &Cell) -> Option<f64> {
    let model_ms = cell.model_ms?;
    let Estimate { value, low, high } = cell.median()?;
    let half_interval_ms = cell.timing.interval_ms.to_f64() / 2.0;
    let slack_ms = MODEL_SLACK_MS + MODEL_SLACK_SHARE * model_ms;
    let lowest_ms = low.unwrap_or(value - half_interval_ms) - slack_ms;
    let highest_ms = high.unwrap_or(value + half_interval_ms) + slack_ms;
    (!(lowest_ms..=highest_ms).contains(&model_ms)).then_some(value - model_ms)
}

fn defies_model(grid: &SweepGrid) -> Option<String> {
    let defiant: Vec<_> =
        grid.cells.iter().filter_map(|cell| Some((cell, distance_from_model_ms(cell)?))).collect();
    let &(worst, distance_ms) = defiant.iter().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
    let median_ms = worst.latency_ms.median()?;
    let cause = if distance_ms < 0.0 && median_ms < worst.timing.timeout_ms.to_f64() / 10.0 {
        "It likely declares when the connection closes, and not on its timeout; --fault stop measures that"
    } else if ignores_timeout(grid) {
        "Its latency does not follow the timeout, so it likely ignores --hb_timeout_ms"
    } else if distance_ms < 0.0 {
        "It likely has another timeout or interval than it was given; try fdlab check"
    } else {
        "It likely checks less often than its log says, or the machine or the link held it up"
    };
    Some(format!(
        "the results defy the model in {} of {}: at {} the median is {}, and the model {}. {cause}",
        defiant.len(),
        counted(grid.cells.len(), "cell"),
        place(worst),
        duration(median_ms),
        duration(median_ms - distance_ms)
    ))
}

/// Whether the medians at one interval spread far less than their timeouts do.
fn ignores_timeout(grid: &SweepGrid) -> bool {
    grid.intervals().into_iter().any(|interval_ms| {
        let cells = || {
            let is_usable = move |cell: &&Cell| {
                cell.timing.interval_ms == interval_ms && cell.counts.detected > 0
            };
            grid.cells.iter().filter(is_usable)
        };
        let medians = range(cells().filter_map(|cell| cell.latency_ms.median()).collect());
        medians < range(cells().map(|cell| cell.timing.timeout_ms.to_f64()).collect()) / 4.0
    })
}

fn range(values: Sorted) -> f64 {
    values.quantile(1.0).zip(values.quantile(0.0)).map_or(0.0, |(most, least)| most - least)
}

/// Whether the trials' kills lie close together on the cycle, whose two ends meet.
fn are_bunched<'a>(trials: impl Iterator<Item = &'a Trial>) -> bool {
    let phases: Sorted = trials.filter_map(Trial::phase).collect();
    let phases = phases.values();
    let gaps = phases.windows(2).map(|pair| pair[1] - pair[0]);
    let around_the_ends = phases.first().zip(phases.last()).map(|(first, last)| 1.0 - last + first);
    phases.len() >= FEWEST_BUNCHED
        && gaps.chain(around_the_ends).any(|gap| gap > 1.0 - BUNCHED_WITHIN)
}

fn shared_phase(grid: &SweepGrid) -> Option<String> {
    let depends_on_phase = |trial: &&Trial| trial.latency.is_some() && !trial.cause().is_crash();
    let by_hand = |trial: &&Trial| trial.evidence.injector.start.setup.is_none();
    let is_bunched = |cell: &Cell| {
        let trials = || grid.trials_of(cell).iter().filter(depends_on_phase);
        // Without pings in the log, only the latencies can show it.
        let are_alike = trials().filter(|trial| trial.phase().is_none()).count() >= FEWEST_BUNCHED
            && range(cell.latency_ms.clone()) < BUNCHED_WITHIN * cell.timing.interval_ms.to_f64();
        are_bunched(trials()) || are_alike
    };
    let all_by_hand = grid.trials.iter().filter(depends_on_phase).filter(by_hand);
    let whose = match grid.cells.iter().find(|cell| is_bunched(cell)) {
        Some(cell) => format!(" at {}", place(cell)),
        None => are_bunched(all_by_hand).then(String::new)?,
    };
    Some(format!(
        "the kills{whose} all fell at about the same phase of the heartbeat cycle, as after a fixed \
         warm-up. A median can then be off by half an interval; vary the wait before the kill"
    ))
}

fn missed_evidence(grid: &SweepGrid) -> Option<String> {
    let missed = grid.trials.iter().filter(|trial| trial.missed_evidence()).count();
    (missed > 0).then(|| {
        format!(
            "{missed} kills took the timeout in spite of crash evidence: the close or the refusal \
             did not reach the detector in time"
        )
    })
}

/// Such as "3 of 10 trials", if that many are too many.
fn noisy_trials(grid: &SweepGrid, was_late: fn(&Trial) -> bool) -> Option<String> {
    let (late, all) =
        (grid.trials.iter().filter(|trial| was_late(trial)).count(), grid.trials.len());
    (late as f64 > NOISY_SHARE * all as f64).then(|| format!("{late} of {all} trials"))
}

fn late_node(grid: &SweepGrid) -> Option<String> {
    let (trials, setup) = (noisy_trials(grid, Trial::was_node_late)?, grid.arranged());
    let is_real_time = setup.wrappers().contains("chrt") || setup.inherited.contains(':');
    let advice = match (setup.is_undisturbed(), is_real_time) {
        (true, false) => "Close other programs, lower --jobs, or use --sched fifo",
        _ => "Unless that is what you are measuring, close other programs or lower --jobs",
    };
    Some(format!(
        "the machine was noisy: in {trials} the detector woke over {} ms late. {advice}",
        DISTURBED_US / 1000.0
    ))
}

fn late_injector(grid: &SweepGrid) -> Option<String> {
    Some(format!(
        "the machine was noisy: in {} fdlab's injector woke over {} ms late. Latencies count from when it \
         really acted, but its faults may be spread less evenly. Close other programs, or lower --jobs",
        noisy_trials(grid, Trial::was_injector_late)?,
        DISTURBED_US / 1000.0
    ))
}

fn false_starts(grid: &SweepGrid) -> Option<String> {
    let count = grid.trials.iter().filter(|trial| trial.evidence.is_false_death_at_start()).count();
    (count > 0).then(|| {
        format!(
            "{} came at start-up, before the first ack. The timeout is too short for the detector to \
             connect, or the detector does not understand its acks; try fdlab check",
            counted(count, "false death")
        )
    })
}

fn invalid(grid: &SweepGrid) -> impl Iterator<Item = String> {
    let mut reasons = BTreeMap::new();
    for reason in grid.trials.iter().filter_map(|trial| trial.why_invalid()) {
        *reasons.entry(reason).or_insert(0) += 1;
    }
    reasons.into_iter().take(10).map(|(reason, count)| format!("{count} invalid: {reason}"))
}
