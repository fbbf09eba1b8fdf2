//! A set of timing samples, as a row of percentiles and as a plot.

use super::chart::{Chart, Series, linear, log};
use super::figure::Figure;
use super::table::{TableValue, row};
use fdlab_model::number::{decimals, listed};
use fdlab_model::stats::Sorted;

/// The percentiles that reports give.
pub(crate) const SHARES: [f64; 3] = [0.5, 0.9, 0.99];

pub(crate) fn percentile(share: f64) -> String {
    format!("p{}", decimals(share * 100.0, 0))
}

/// The count, the three percentiles, the maximum, and which of them have too few samples.
pub(crate) fn spread(samples: &Sorted) -> Vec<TableValue> {
    let thin: Vec<_> =
        SHARES.into_iter().filter(|&share| !samples.supports(share)).map(percentile).collect();
    let note = (!thin.is_empty()).then(|| format!("too few samples for {}", listed(&thin)));
    let [p50, p90, p99] = SHARES.map(|share| samples.quantile(share));
    row![samples.count(), p50, p90, p99, samples.quantile(1.0), note.unwrap_or_default()]
}

pub(crate) const SPREAD_COLUMNS: [&str; 6] = ["samples", "p50", "p90", "p99", "max", "note"];
/// The same columns, for people.
pub(crate) const SPREAD_HEADINGS: [&str; 6] =
    ["Samples", "Median (µs)", "p90 (µs)", "p99 (µs)", "Most (µs)", "Note"];

pub fn distribution(title: &str, subtitle: &str, series: Vec<Series>) -> Figure {
    let x = log("Microseconds (log scale)");
    let y = linear("Samples at or below (%)");
    Chart { title, subtitle, x, y, series, model: "", notes: &["Values under 1 are drawn at 1"] }
        .figure()
}
