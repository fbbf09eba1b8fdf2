//! What a jitter run shows, and what spoils it, in sentences.

use super::sample::StampSource;
use super::summary::CellSummary;
use crate::model::quantile_interval::QuantileBounds;
use crate::render::table::decimals;

/// The percentile that variants are ranked by.
pub(super) const P99: f64 = 0.99;

/// A cell's p99 of lateness.
struct Ranked<'a> {
    variant: &'a str,
    p99_us: f64,
    bounds: QuantileBounds,
}

/// Which of the cells of one condition has the lowest p99, and whether that can be told.
pub(super) fn ranking(cells: &[CellSummary]) -> String {
    let condition = cells[0].condition;
    if cells.iter().any(|cell| !cell.late_us.all.supports(P99)) {
        return format!("With {condition}, there are too few samples for a p99; it needs 500.");
    }
    // An early verdict is a wrong one, so it must not win.
    let sound = cells.iter().filter(|cell| cell.early() == 0);
    let mut ranked: Vec<_> = (sound.filter_map(|cell| {
        let p99_us = cell.late_us.all.quantile(P99)?;
        Some(Ranked { variant: cell.variant, p99_us, bounds: cell.late_us.bounds(P99) })
    }))
    .collect();
    ranked.sort_by(|a, b| a.p99_us.total_cmp(&b.p99_us));
    let Some(best) = ranked.first() else {
        return format!("With {condition}, every variant declared early.");
    };
    let lead = format!(
        "With {condition}, 99% of the verdicts of {} were at most {:.0} µs late.",
        best.variant, best.p99_us
    );
    let Some(next) = ranked.get(1) else { return lead };
    let overlaps = |other: &&Ranked| {
        best.bounds.high.zip(other.bounds.low).is_none_or(|(high, low)| high >= low)
    };
    let describe = |other: &Ranked| format!("{} ({:.0} µs)", other.variant, other.p99_us);
    let tied: Vec<_> = ranked[1..].iter().filter(overlaps).map(describe).collect();
    if !tied.is_empty() {
        return format!("{lead} These samples cannot tell that from {}.", tied.join(" or "));
    }
    if best.p99_us <= 0.0 {
        return format!("{lead} The next best is {}.", describe(next));
    }
    let ratio = next.p99_us / best.p99_us;
    let ratio = decimals(ratio, if ratio < 10.0 { 1 } else { 0 });
    format!("{lead} The next best, {}, was {ratio} times as late.", describe(next))
}

pub(super) fn earliness(cells: &[CellSummary]) -> String {
    let samples: usize = cells.iter().map(|cell| cell.late_us.all.count()).sum();
    match cells.iter().map(CellSummary::early).sum::<usize>() {
        0 => format!("None of the {samples} verdicts was early."),
        early => {
            format!("{early} of the {samples} verdicts were early; their cells are not ranked.")
        }
    }
}

/// Whatever makes a cell's figures mean less than they seem to.
pub(super) fn warnings(cell: &CellSummary) -> Vec<String> {
    let variant = cell.variant;
    let name = format!("{variant} ({})", cell.condition);
    let mut all = Vec::new();
    if cell.early() > 0 {
        all.push(format!("{name} declared before the timeout had passed, {} times", cell.early()));
    }
    if cell.lost() > 0 {
        all.push(format!(
            "{name} gave no verdict for {} silences, which its percentiles leave out. A node that is \
             held up for a whole timeout misses the ack; raise --hb_timeout_ms",
            cell.lost()
        ));
    }
    if cell.in_force() != cell.condition.sched.expected() {
        all.push(format!(
            "{name} really ran as {}, not as {}",
            cell.in_force(),
            cell.condition.sched.expected()
        ));
    }
    match cell.stamp() {
        StampSource::MonoUs => {}
        StampSource::TsMs => all.push(format!(
            "{variant} logs no extra.mono_us on CLOCK_MONOTONIC, so its stamps are known only to \
             within 500 µs; compare the times of its lines"
        )),
        StampSource::Line => all.push(format!(
            "{variant} logs times on a clock of its own, so the time of each line stands in for its stamp"
        )),
    }
    all
}
