//! The files and the report of a comparison.

use super::variant::{Metric, Ratio, Variant};
use crate::model::stats::Sorted;
use crate::render::chart::Series;
use crate::render::distribution::{SPREAD_COLUMNS, distribution, percentile, spread};
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, readable, row};
use crate::trial::floor::{FLOOR, floor_warning};
use crate::trial::judge::outcome::{OutcomeCounts, describe_causes};
use crate::trial::table::{LabelledTrial, trial_table};
use kvnode::internal::base::cli::Result;
use serde_json::json;

/// The finished trials of all variants, and the floor that was sampled between them.
pub(super) struct Comparison {
    pub conditions: String,
    pub variants: Vec<Variant>,
    pub floor_us: Sorted,
    pub seed: u64,
}

/// A comparison's results, for people and for programs.
pub(super) struct ComparisonReport {
    pub page: ReportPage,
    pub json: serde_json::Value,
}

/// One row of a table of percentiles, and one curve of its plot.
struct NamedSamples {
    name: String,
    samples: Sorted,
}

fn finding(ratio: &Ratio) -> String {
    let finding = match (ratio.enough_samples, ratio.significant()) {
        (false, _) => "too few samples",
        (true, false) => "not significant",
        (true, true) if ratio.value > 1.0 => "higher",
        (true, true) => "lower",
    };
    format!(
        "{finding}{}",
        if ratio.at_resolution { "; one side is under the resolution" } else { "" }
    )
}

impl Comparison {
    fn shown_name(variant: &Variant) -> String {
        format!(
            "{}{}",
            variant.name,
            if variant.resolution_us() > 1.0 { " (ms resolution)" } else { "" }
        )
    }

    fn overview(&self) -> DataTable {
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
        ];
        let row = |variant: &Variant| {
            let OutcomeCounts { detected, survived, false_positive, undetected, invalid } =
                variant.counts();
            let counts = row![detected, survived, false_positive, undetected, invalid];
            let parts = variant.latency_parts().map_or([None; 3], |parts| {
                [Some(parts.phase_ms), parts.tick_ms, parts.scheduler_ms]
            });
            let usage = row![
                variant.usage(|u| u.cpu_percent),
                variant.usage(|u| u.rss_kib),
                variant.usage(|u| u.switches_per_s)
            ];
            let latency = [variant.latency_ms().median(), variant.latency_ms().mean()]
                .into_iter()
                .chain(parts)
                .map(TableValue::from)
                .collect();
            [
                row![&variant.name],
                counts,
                latency,
                usage,
                row![variant.resolution_us(), describe_causes(&variant.trials).as_deref()],
            ]
            .concat()
        };
        DataTable::new(&headers, self.variants.iter().map(row))
    }

    fn samples(&self, metric: Metric) -> Vec<NamedSamples> {
        let of_variant = |variant| NamedSamples {
            name: Self::shown_name(variant),
            samples: variant.samples(metric),
        };
        let mut all: Vec<_> = self.variants.iter().map(of_variant).collect();
        if metric == Metric::WakeLate {
            all.push(NamedSamples { name: FLOOR.into(), samples: self.floor_us.clone() });
        }
        all.retain(|named| named.samples.count() > 0);
        all
    }

    fn ratios(&self, metric: Metric) -> Vec<Vec<TableValue>> {
        let others =
            self.variants.iter().enumerate().filter(|(index, variant)| variant.baseline != *index);
        let rows = others.flat_map(|(_, variant)| {
            let baseline = &self.variants[variant.baseline];
            variant.ratios(baseline, metric, self.seed).into_iter().map(move |ratio| {
                let name = Self::shown_name(variant);
                let over = Self::shown_name(baseline);
                row![
                    name,
                    over,
                    percentile(ratio.share),
                    ratio.value,
                    ratio.low,
                    ratio.high,
                    finding(&ratio)
                ]
            })
        });
        rows.collect()
    }

    /// Writes the CSV files and the plots, and returns the report.
    pub(super) fn write(&self, out: &OutDir) -> Result<ComparisonReport> {
        let mut page = ReportPage::new("Detectors compared");
        page.text(&self.conditions);
        if let Some(warning) = floor_warning(&self.floor_us) {
            page.warning(warning);
        }
        for variant in &self.variants {
            page.aside(format!("{}: {}", variant.name, variant.command));
            if variant.saw_crashes() {
                page.text(format!(
                    "{} declared on crash evidence. Such a verdict has no deadline, so it has no \
                     overshoot or wake, and its latency has no parts. --fault stop measures those.",
                    variant.name
                ));
            }
            if let Some(reason) = variant.trials.iter().find_map(|trial| trial.outcome.reason()) {
                page.warning(format!(
                    "{}: {} invalid, such as: {reason}",
                    variant.name,
                    variant.counts().invalid
                ));
            }
        }
        page.heading("Detection latency and cost");
        page.aside(
            "The mean latency is the sum of three parts: phase (the timeout less the time since the last \
             ack), tick (the wait for the next check) and scheduler (how late that check woke). CPU, \
             memory and context switches are the detector's during the warm-up, as medians over the trials.",
        );
        let overview = self.overview();
        page.table(overview.clone());

        let spread_headers = [&["variant"][..], &SPREAD_COLUMNS].concat();
        let ratio_headers =
            ["variant", "over", "percentile", "ratio", "low_95", "high_95", "finding"];
        let mut all_spreads = Vec::new();
        let mut all_ratios = Vec::new();
        for metric in Metric::ALL {
            let samples = self.samples(metric);
            let ratios = self.ratios(metric);
            if samples.is_empty() {
                continue;
            }
            let spreads: Vec<_> = samples
                .iter()
                .map(|NamedSamples { name, samples }| [row![name], spread(samples)].concat())
                .collect();
            let keyed = |row: &Vec<TableValue>| [row![metric.key()], row.clone()].concat();
            all_spreads.extend(spreads.iter().map(keyed));
            all_ratios.extend(ratios.iter().map(keyed));
            let series = samples
                .iter()
                .map(|NamedSamples { name, samples }| Series::distribution(name, samples, 1.0));
            let svg = distribution(metric.title(), &self.conditions, series.collect());
            out.write(&format!("{}.svg", metric.key()), &svg)?;
            page.heading(format!("{} (us)", metric.title()));
            page.figure(svg);
            page.table(DataTable::new(&spread_headers, spreads));
            if !ratios.is_empty() {
                page.table(DataTable::new(&ratio_headers, ratios));
            }
        }
        page.aside(format!(
            "Intervals are bootstrap 95% intervals over trials (seed {}). The floor's median is {} us.",
            self.seed,
            readable(self.floor_us.median().unwrap_or(0.0))
        ));

        let spreads = DataTable::new(&[&["metric"][..], &spread_headers].concat(), all_spreads);
        let ratios = DataTable::new(&[&["metric"][..], &ratio_headers].concat(), all_ratios);
        let trials = self.variants.iter().flat_map(|variant| {
            variant.trials.iter().map(|trial| LabelledTrial { trial, setup: &variant.name })
        });
        for (name, table) in [
            ("compare", &overview),
            ("percentiles", &spreads),
            ("ratios", &ratios),
            ("trials", &trial_table(trials)),
        ] {
            out.write(&format!("{name}.csv"), &table.csv())?;
        }
        out.write("compare.md", &page.markdown())?;
        Ok(ComparisonReport {
            page,
            json: json!({ "variants": overview.json(), "percentiles": spreads.json(), "ratios": ratios.json() }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::lenient::LenientNumber;
    use crate::model::record::{Extra, Moment};
    use crate::trial::judge::evidence::{Declaration, RunEvidence};
    use crate::trial::judge::outcome::{Latency, Trial, TrialOutcome};
    use kvnode::internal::base::timing::Timing;

    /// A trial with a timeout of 400 ms. The times count from the fault.
    fn detected(last_ack_ms: f64, declared_ms: f64, wake_late_us: Option<f64>) -> Trial {
        let extra = Extra { wake_late_us: LenientNumber(wake_late_us), ..Default::default() };
        let mut evidence = RunEvidence::default();
        evidence.detector.last_ack = Some(Moment::wall(last_ack_ms));
        evidence.detector.declared = Some(Declaration { at: Moment::wall(declared_ms), extra });
        Trial {
            run_id: String::new(),
            folder: Default::default(),
            timing: Some(Timing { interval_ms: 100, timeout_ms: 400 }),
            outcome: TrialOutcome::Detected(Latency { wall_ms: declared_ms, mono_us: None }),
            evidence,
        }
    }

    /// The mean latency and its three parts, as the report has them.
    fn parts(trials: Vec<Trial>) -> [Option<f64>; 4] {
        let variant = Variant { name: "v".into(), command: String::new(), baseline: 0, trials };
        let comparison = Comparison {
            conditions: String::new(),
            variants: vec![variant],
            floor_us: Sorted::default(),
            seed: 0,
        };
        let row = comparison.overview().json()[0].take();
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
