//! The files and the report of a comparison.

use super::tables::{self, NamedSamples};
use crate::contrast::contender::{Contender, Metric};
use crate::contrast::finding::finding;
use crate::contrast::ratios::{self, Ratio};
use crate::render::chart::Series;
use crate::render::distribution::distribution;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::sweep::trial_table::{LabelledTrial, trial_table};
use fdlab_model::number::duration;
use fdlab_model::stats::Sorted;
use fdlab_rig::floor::{FLOOR, floor_warning};
use kvnode_support::cli::Result;
use serde_json::json;

/// The finished trials of all variants, and the floor that was sampled between them.
pub(super) struct Comparison<'a> {
    pub conditions: String,
    pub variants: Vec<Contender<'a>>,
    pub floor_us: Sorted,
}

impl Comparison<'_> {
    /// Writes the CSV files, fills the page, and returns the figures for programs.
    pub(super) fn write(&self, page: &mut ReportPage, out: &OutDir) -> Result<serde_json::Value> {
        let variants = &self.variants;
        let ratios = ratios::all(variants);
        for (index, variant) in variants.iter().enumerate() {
            if variant.baseline != index {
                page.finding(finding(variants, index, &ratios));
            } else if !variants.iter().skip(index + 1).any(|other| other.baseline == index) {
                let counts = variant.counts();
                let right = counts.valid() - counts.wrong();
                page.finding(format!(
                    "{} was right in {right} of {} trials.",
                    variant.name,
                    counts.valid()
                ));
            }
        }
        page.text(format!("{}.", self.conditions));
        self.add_warnings(page);
        page.heading("Outcomes");
        page.table("outcomes", tables::outcomes(variants));
        page.heading("Detection latency, in ms");
        page.aside(
            "The mean is the sum of three parts: phase (the timeout less the time since the last ack), \
             tick (the wait for the next check) and scheduler (how late that check woke).",
        );
        page.table("latency", tables::latencies(variants));
        page.heading("Cost");
        page.aside("These are the detector's until the fault, as medians over the trials.");
        page.table("cost", tables::costs(variants));
        let all_samples: Vec<_> = Metric::ALL
            .into_iter()
            .flat_map(|metric| self.add_metric(metric, &ratios, page))
            .collect();
        self.add_method(page);

        let overview = tables::overview(variants);
        let percentiles = tables::all_percentiles(&all_samples);
        let ratios = tables::all_ratios(&ratios);
        let trials = variants.iter().flat_map(|variant| {
            variant.trials.iter().map(|trial| LabelledTrial { trial, setup: &variant.name })
        });
        for (name, table) in [
            ("compare", &overview),
            ("percentiles", &percentiles),
            ("ratios", &ratios),
            ("trials", &trial_table(trials)),
        ] {
            out.write(&format!("{name}.csv"), &table.csv())?;
        }
        out.write("compare.md", &page.markdown())?;
        let json = json!({ "variants": overview.json(), "percentiles": percentiles.json(), "ratios": ratios.json() });
        Ok(json)
    }

    fn add_warnings(&self, page: &mut ReportPage) {
        floor_warning(&self.floor_us).into_iter().for_each(|text| page.warning(text));
        for variant in &self.variants {
            let name = &variant.name;
            if variant.saw_crashes() {
                page.text(format!(
                    "{name} declared on crash evidence. Such a verdict has no deadline, so it has no \
                     overshoot or wake, and its latency has no parts. --fault stop measures those."
                ));
            }
            if let Some(in_step) = variant.ticks_in_step {
                page.warning(format!(
                    "{name}'s checks tick in step with its pings, so its overshoot is an accident of this \
                     timeout, and is not compared. With timeouts a few ms longer its median was {}",
                    duration(in_step.other_overshoot_us / 1000.0)
                ));
            }
            if let Some(reason) = variant.trials.iter().find_map(|trial| trial.why_invalid()) {
                page.warning(format!(
                    "{name}: {} invalid, such as: {reason}",
                    variant.counts().invalid
                ));
            }
        }
    }

    /// Returns the rows of its table of percentiles.
    fn add_metric(
        &self,
        metric: Metric,
        ratios: &[Ratio],
        page: &mut ReportPage,
    ) -> Vec<NamedSamples> {
        let of_variant = |variant: &Contender| {
            let samples = variant.samples(metric);
            NamedSamples {
                metric,
                name: variant.shown_name(),
                median: samples.estimate(0.5),
                samples: samples.all,
                why_none: variant.why_no_samples(metric),
            }
        };
        let mut all: Vec<_> = self.variants.iter().map(of_variant).collect();
        if metric == Metric::WakeLate && self.floor_us.count() > 0 {
            all.push(NamedSamples {
                metric,
                name: FLOOR.into(),
                samples: self.floor_us.clone(),
                median: None,
                why_none: "",
            });
        }
        page.heading(metric.title());
        let series: Vec<_> = (all.iter().filter(|named| named.samples.count() > 0))
            .map(|named| Series::distribution(&named.name, &named.samples, 1.0))
            .collect();
        if !series.is_empty() {
            page.plot(metric.key(), distribution(metric.title(), &self.conditions, series));
        }
        page.table(metric.key(), tables::percentiles(&all));
        let ratios = tables::ratios(ratios.iter().filter(|ratio| ratio.metric == metric));
        if !ratios.is_empty() {
            page.table(format!("{}_ratios", metric.key()), ratios);
        }
        all
    }

    fn add_method(&self, page: &mut ReportPage) {
        page.aside_heading("Method");
        let floor = self
            .floor_us
            .median()
            .map(|us| format!(" The floor's median is {}.", duration(us / 1000.0)));
        let floor = floor.unwrap_or_default();
        page.aside(format!(
            "Intervals count whole trials, and ? is an end that these cannot give. Each interval stands \
             alone, but the findings share one risk: two equal programs are called different anywhere in \
             at most one report in twenty.{floor}"
        ));
        for variant in &self.variants {
            let start = &variant.trials[0].evidence.injector.start;
            let setup = start.setup.as_ref().map(|setup| setup.describe()).unwrap_or_default();
            page.aside(format!("{setup} (build {})", start.short_build().unwrap_or_default()));
        }
    }
}
