//! How each figure of a cell changed. All the figures share one risk of a false finding.

use super::fisher::{FisherTest, OutcomeTable, WrongOutcomes};
use crate::render::distribution::{SHARES, percentile};
use crate::study::figures::CellFigures;
use fdlab_model::estimate::{Difference, Estimate};
use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::quantile_ratio::{QuantileRatio, ResolvedSamples};
use fdlab_model::student::{USUAL_RISK, risk_of_each};

/// A cell that both folders have.
pub(super) struct CellPair<'a> {
    pub name: String,
    pub old: &'a CellFigures,
    pub new: &'a CellFigures,
}

/// What a figure counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Milliseconds,
    Microseconds,
    Percent,
}

impl Unit {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Milliseconds => "ms",
            Self::Microseconds => "us",
            Self::Percent => "percent",
        }
    }
}

/// One figure of one cell, before and after. Higher is worse.
pub(super) struct Change {
    pub cell: String,
    pub measure: String,
    pub unit: Unit,
    pub old: f64,
    pub new: f64,
    /// With its 95% interval. It is a share of the old figure, or of all trials for a `Percent`.
    pub percent: Option<Estimate>,
    pub difference: Difference,
}

impl Change {
    pub(super) fn is_regression(&self, threshold_percent: f64) -> bool {
        // A rise from zero is past any threshold.
        self.difference == Difference::Higher
            && self.percent.is_none_or(|percent| percent.value > threshold_percent)
    }
}

/// A change, and the test that will give it its `difference` once the risk is known.
struct PendingChange<'a> {
    change: Change,
    test: Box<dyn Fn(f64) -> Difference + 'a>,
}

pub(super) fn all(pairs: &[CellPair]) -> Vec<Change> {
    let mut pending = Vec::new();
    for pair in pairs {
        let latencies = pair.old.latencies.as_ref().zip(pair.new.latencies.as_ref());
        pending.extend(latencies.and_then(|(old, new)| of_median(pair, old, new)));
        pending.extend(of_lateness(pair));
        pending.extend(of_wrong_outcomes(&pair.name, std::slice::from_ref(pair)));
    }
    // A few wrong outcomes in each cell prove nothing there, and may together.
    if pairs.iter().filter(|pair| pair.old.wrong.max(pair.new.wrong) > Some(0)).count() > 1 {
        pending.extend(of_wrong_outcomes("all cells", pairs));
    }
    let is_testable =
        |pending: &&PendingChange| (pending.test)(USUAL_RISK) != Difference::TooFewSamples;
    let risk = risk_of_each(pending.iter().filter(is_testable).count());
    let settle = |PendingChange { change, test }| Change { difference: test(risk), ..change };
    pending.into_iter().map(settle).collect()
}

fn unsettled(pair: &CellPair, measure: String, unit: Unit, old: Estimate, new: Estimate) -> Change {
    let as_percent = |ratio: f64| 100.0 * (ratio - 1.0);
    let percent = new.over(old).filter(|ratio| ratio.value.is_finite()).map(
        |Estimate { value, low, high }| Estimate {
            value: as_percent(value),
            low: low.map(as_percent),
            high: high.map(as_percent),
        },
    );
    let difference = Difference::TooFewSamples;
    Change {
        cell: pair.name.clone(),
        measure,
        unit,
        old: old.value,
        new: new.value,
        percent,
        difference,
    }
}

fn of_median<'a>(
    pair: &CellPair,
    old: &'a CentredLatencies,
    new: &'a CentredLatencies,
) -> Option<PendingChange<'a>> {
    let [before, after] = [old.median(USUAL_RISK)?, new.median(USUAL_RISK)?];
    let test = move |risk| {
        let both = new.median(risk).zip(old.median(risk));
        both.map_or(Difference::TooFewSamples, |(new, old)| new.against(old))
    };
    let change = unsettled(pair, "median latency".into(), Unit::Milliseconds, before, after);
    Some(PendingChange { change, test: Box::new(test) })
}

fn of_lateness<'a>(pair: &CellPair) -> Vec<PendingChange<'a>> {
    let mut all = Vec::new();
    for (old, new) in pair.old.lateness.iter().zip(&pair.new.lateness) {
        let [before, after] = [old, new].map(|side| ResolvedSamples {
            samples: &side.samples_us,
            resolution: side.resolution_us,
        });
        for share in SHARES {
            let found = QuantileRatio::new(after, before, share);
            // A tail that is too thin to test would only add a row of noise.
            let wanted = share == 0.5 || found.is_testable();
            let Some((before, after)) = found.theirs.zip(found.ours).filter(|_| wanted) else {
                continue;
            };
            let measure = format!("{} {}", percentile(share), old.name);
            let change = unsettled(pair, measure, Unit::Microseconds, before, after);
            all.push(PendingChange { change, test: Box::new(move |risk| found.difference(risk)) });
        }
    }
    all
}

fn of_wrong_outcomes<'a>(name: &str, pairs: &[CellPair]) -> Option<PendingChange<'a>> {
    let count =
        |cell: &CellFigures| Some(WrongOutcomes { wrong: cell.wrong?, attempts: cell.attempts });
    let table =
        |pair: &CellPair| Some(OutcomeTable { old: count(pair.old)?, new: count(pair.new)? });
    let cells: Vec<_> = pairs.iter().filter_map(table).collect();
    let OutcomeTable { old, new } = OutcomeTable::sum(&cells);
    if old.wrong + new.wrong == 0 {
        return None;
    }
    let found = FisherTest::of(&cells);
    let change = Change {
        cell: name.into(),
        measure: "wrong outcomes".into(),
        unit: Unit::Percent,
        old: old.percent(),
        new: new.percent(),
        percent: Some(Estimate { value: new.percent() - old.percent(), low: None, high: None }),
        difference: Difference::TooFewSamples,
    };
    Some(PendingChange { change, test: Box::new(move |risk| found.difference(risk)) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use fdlab_model::median_interval::PhasedLatency;
    use kvnode_values::rng::Rng;

    fn counted(wrong: usize, attempts: usize) -> CellFigures {
        CellFigures {
            name: String::new(),
            latencies: None,
            lateness: vec![],
            wrong: Some(wrong),
            attempts,
        }
    }

    /// Four cells of a node that checks every 10 ms.
    fn sweep(trials: usize, slowness: f64, rng: &mut Rng) -> [CellFigures; 4] {
        [10.0, 50.0, 100.0, 200.0].map(|interval_ms| {
            let trial = |index| {
                let phase = (index as f64 + 0.5) / trials as f64;
                let latency_ms = 400.0 * slowness - interval_ms * phase + 10.0 * rng.unit();
                PhasedLatency { latency_ms, phase: Some(phase) }
            };
            let latencies =
                CentredLatencies::new(&(0..trials).map(trial).collect::<Vec<_>>(), interval_ms);
            CellFigures { latencies: Some(latencies), ..counted(0, trials) }
        })
    }

    /// In how many of so many diffs some change is `flagged`.
    fn count(diffs: usize, trials: usize, slowness: f64, flagged: fn(&Change) -> bool) -> usize {
        let rng = &mut Rng::new(trials as u64);
        let is_flagged = |_: &usize| {
            let [old, new] = [1.0, slowness].map(|slowness| sweep(trials, slowness, rng));
            let pairs =
                old.iter().zip(&new).map(|(old, new)| CellPair { name: String::new(), old, new });
            all(&pairs.collect::<Vec<_>>()).iter().any(flagged)
        };
        (0..diffs).filter(is_flagged).count()
    }

    #[test]
    fn reruns_seldom_differ_and_a_node_that_is_15_percent_slower_is_a_regression() {
        let differs =
            |change: &Change| matches!(change.difference, Difference::Higher | Difference::Lower);
        for trials in [1, 3, 10] {
            assert!(count(500, trials, 1.0, differs) <= 30, "{trials} trials");
        }
        assert_eq!(count(50, 10, 1.15, |change| change.is_regression(10.0)), 50);
        assert_eq!(count(50, 10, 1.04, differs), 50);
        assert_eq!(count(50, 10, 1.04, |change| change.is_regression(10.0)), 0);
    }
}
