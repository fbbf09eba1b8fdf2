//! A comparison's tables: with column names for programs, and with headings for people.

use crate::contrast::contender::{Contender, Metric};
use crate::contrast::ratios::Ratio;
use crate::render::distribution::{SPREAD_COLUMNS, SPREAD_HEADINGS, percentile, spread};
use crate::render::table::{DataTable, TableValue, figures, row};
use crate::study::columns;
use fdlab_model::estimate::Estimate;
use fdlab_model::judge::trial::describe_causes;
use fdlab_model::number::interval;
use fdlab_model::outcome::OutcomeCounts;
use fdlab_model::stats::Sorted;
use fdlab_model::student::USUAL_RISK;

/// One row of a table of percentiles, and one curve of its plot.
pub(super) struct NamedSamples {
    pub metric: Metric,
    pub name: String,
    pub samples: Sorted,
    pub median: Option<Estimate>,
    pub why_none: &'static str,
}

fn outcome_values(variant: &Contender) -> Vec<TableValue> {
    let OutcomeCounts { detected, survived, false_positive, undetected, invalid } =
        variant.counts();
    row![detected, survived, false_positive, undetected, invalid]
}

fn latency_values(variant: &Contender) -> Vec<TableValue> {
    let latency_ms = variant.latency_ms();
    let parts = variant.latency_parts();
    let parts = parts.as_ref();
    row![
        latency_ms.median(),
        latency_ms.mean(),
        parts.map(|parts| parts.phase_ms),
        parts.and_then(|parts| parts.tick_ms),
        parts.and_then(|parts| parts.scheduler_ms),
    ]
}

fn cost_values(variant: &Contender) -> Vec<TableValue> {
    row![
        variant.usage(|usage| usage.cpu_percent),
        variant.usage(|usage| usage.rss_kib),
        variant.usage(|usage| usage.switches_per_s),
    ]
}

fn of_variants(
    variants: &[Contender],
    headers: &[&str],
    values: fn(&Contender) -> Vec<TableValue>,
) -> DataTable {
    DataTable::new(
        headers,
        variants.iter().map(|variant| [row![&variant.name], values(variant)].concat()),
    )
}

/// `compare.csv`.
pub(super) fn overview(variants: &[Contender]) -> DataTable {
    let headers = [
        "variant",
        "detected",
        "survived",
        "false_positive",
        "undetected",
        "invalid",
        "median_latency_ms",
        "mean_latency_ms",
        "phase_ms",
        "tick_ms",
        "scheduler_ms",
        "cpu_percent",
        "rss_kib",
        "switches_per_s",
        "resolution_us",
        "cause",
        "median_low_95_ms",
        "median_high_95_ms",
        "p90_latency_ms",
    ];
    let row = |variant: &Contender| {
        let mut shared =
            columns::values(variant.trials.iter().map(|trial| &trial.evidence.injector.start));
        let name = shared.remove(0);
        let median = variant.median_latency_ms(USUAL_RISK);
        let rest = row![
            variant.resolution_us(),
            describe_causes(variant.trials).as_deref(),
            median.and_then(|median| median.low),
            median.and_then(|median| median.high),
            variant.latency_ms().quantile(0.9),
        ];
        [
            vec![name],
            outcome_values(variant),
            latency_values(variant),
            cost_values(variant),
            rest,
            shared,
        ]
        .concat()
    };
    DataTable::new(&[&headers[..], &columns::COLUMNS[1..]].concat(), variants.iter().map(row))
}

pub(super) fn outcomes(variants: &[Contender]) -> DataTable {
    let headings = ["Variant", "Detected", "Survived", "False deaths", "Undetected", "Invalid"];
    of_variants(variants, &headings, outcome_values)
}

pub(super) fn latencies(variants: &[Contender]) -> DataTable {
    let headings =
        ["Variant", "Median", "95% interval", "p90", "Mean", "Phase", "Tick", "Scheduler"];
    of_variants(variants, &headings, |variant| {
        let mut values = latency_values(variant);
        let interval = figures(variant.median_latency_ms(USUAL_RISK).and_then(interval));
        values.splice(1..1, row![interval, variant.latency_ms().quantile(0.9)]);
        values
    })
}

pub(super) fn costs(variants: &[Contender]) -> DataTable {
    let headings = ["Variant", "CPU (% of a core)", "Memory (KiB)", "Context switches a second"];
    of_variants(variants, &headings, cost_values)
}

fn spread_values(NamedSamples { name, samples, why_none, .. }: &NamedSamples) -> Vec<TableValue> {
    let mut values = [row![name], spread(samples)].concat();
    if let Some(note) = values.last_mut().filter(|_| samples.count() == 0) {
        *note = (*why_none).into();
    }
    values
}

/// `percentiles.csv`.
pub(super) fn all_percentiles(all: &[NamedSamples]) -> DataTable {
    let row = |named: &NamedSamples| {
        let ends = row![named.median.and_then(|it| it.low), named.median.and_then(|it| it.high)];
        [row![named.metric.key()], spread_values(named), ends].concat()
    };
    let headers = [&["metric", "variant"][..], &SPREAD_COLUMNS, &["p50_low_95", "p50_high_95"]];
    DataTable::new(&headers.concat(), all.iter().map(row))
}

pub(super) fn percentiles(of_one_metric: &[NamedSamples]) -> DataTable {
    const AFTER_MEDIAN: usize = 3;
    let mut headings = [&["Variant"][..], &SPREAD_HEADINGS].concat();
    headings.insert(AFTER_MEDIAN, "95% interval");
    let row = |named: &NamedSamples| {
        let mut values = spread_values(named);
        values.insert(AFTER_MEDIAN, figures(named.median.and_then(interval)));
        values
    };
    DataTable::new(&headings, of_one_metric.iter().map(row))
}

/// `ratios.csv`.
pub(super) fn all_ratios(all: &[Ratio]) -> DataTable {
    let row = |ratio: &Ratio| {
        let found = ratio.found.ratio;
        row![
            ratio.metric.key(),
            ratio.variant.shown_name(),
            ratio.baseline.shown_name(),
            percentile(ratio.share),
            found.map(|found| found.value),
            found.and_then(|found| found.low),
            found.and_then(|found| found.high),
            ratio.finding(),
        ]
    };
    let headers =
        ["metric", "variant", "over", "percentile", "ratio", "low_95", "high_95", "finding"];
    DataTable::new(&headers, all.iter().map(row))
}

pub(super) fn ratios<'a>(of_one_metric: impl Iterator<Item = &'a Ratio<'a>>) -> DataTable {
    let row = |ratio: &Ratio| {
        let found = ratio.found.ratio;
        row![
            &ratio.variant.name,
            &ratio.baseline.name,
            percentile(ratio.share),
            found.map(|found| found.value),
            figures(found.and_then(interval)),
            ratio.finding(),
        ]
    };
    DataTable::new(
        &["Variant", "Over", "At", "Ratio", "95% interval", "Finding"],
        of_one_metric.map(row),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contrast::contender::tests::detected;
    use fdlab_model::judge::trial::Trial;

    /// The mean latency and its three parts, as the report has them.
    fn parts(trials: Vec<Trial>) -> [Option<f64>; 4] {
        let row = overview(&[Contender { trials: &trials, ..Default::default() }]).json()[0].take();
        ["mean_latency_ms", "phase_ms", "tick_ms", "scheduler_ms"]
            .map(|column| row[column].as_f64())
    }

    #[test]
    fn latency_splits_into_phase_tick_and_scheduler() {
        // The deadline is at 380, the next check is planned for 387, and it wakes at 389.
        let planned_after_the_deadline = detected(-20.0, 389.0, Some(2000.0));
        // The deadline is at 320, and a check planned for 316 wakes at 321: 1 ms is lost, not 5.
        let planned_before_the_deadline = detected(-80.0, 321.0, Some(5000.0));
        let found = parts(vec![planned_after_the_deadline, planned_before_the_deadline]);
        assert_eq!(found, [355.0, 350.0, 3.5, 1.5].map(Some));
    }

    #[test]
    fn without_the_planned_wake_only_the_phase_is_known() {
        assert_eq!(
            parts(vec![detected(-20.0, 389.0, None)]),
            [Some(389.0), Some(380.0), None, None]
        );
    }
}
