//! What a jitter run shows, and what spoils it, in sentences.

use super::summary::CellSummary;
use fdlab_model::estimate::Estimate;
use fdlab_model::number::{decimals, listed};
use fdlab_rig::jitter::sample::StampSource;
use fdlab_rig::jitter::sampler::GIVE_UP;
use kvnode_support::os::clock::SECOND;

/// The percentile that variants are ranked by.
pub(super) const P99: f64 = 0.99;

/// A cell's p99, of its stamps or of its lines.
struct Ranked<'a> {
    variant: &'a str,
    p99_us: Estimate,
}

fn micros(us: f64) -> String {
    if us.is_finite() { format!("{us:.0} µs") } else { "lost".into() }
}

/// Which of the cells of one condition have the lowest p99, and whether that can be told.
pub(super) fn ranking(cells: &[CellSummary]) -> String {
    let condition = &cells[0].under;
    // An early verdict is a wrong one, so it must not win.
    let sound: Vec<_> = cells.iter().filter(|cell| cell.early() == 0).collect();
    if cells.iter().any(|cell| !cell.late_us.all.supports(P99)) {
        let median = |cell: &CellSummary| {
            Some(format!("{} for {}", micros(cell.late_us.all.median()?), cell.variant))
        };
        let medians: Vec<_> = cells.iter().filter_map(median).collect();
        return format!(
            "With {condition}, there are too few samples for a p99; it needs 500. The median lateness is {}.",
            if medians.is_empty() { "unknown".into() } else { listed(&medians) }
        );
    } else if sound.is_empty() {
        return format!("With {condition}, every variant declared early.");
    }
    let stamps =
        rank(&sound, |cell| Some(cell.late_us.estimate(P99)?.widened(cell.resolution_us())));
    let lines = rank(&sound, |cell| cell.line_us.estimate(P99));
    format!(
        "With {condition}, {} is the least late: {} at p99{}. The line of {} is readable \
         soonest: {}{}.",
        stamps[0].variant,
        micros(stamps[0].p99_us.value),
        margin(&stamps),
        lines[0].variant,
        micros(lines[0].p99_us.value),
        margin(&lines)
    )
}

/// The lowest first.
fn rank<'a>(
    cells: &[&'a CellSummary],
    p99_us: fn(&CellSummary) -> Option<Estimate>,
) -> Vec<Ranked<'a>> {
    let entry =
        |cell: &&'a CellSummary| Some(Ranked { variant: &cell.variant, p99_us: p99_us(cell)? });
    let mut ranked: Vec<_> = cells.iter().filter_map(entry).collect();
    ranked.sort_by(|a, b| a.p99_us.value.total_cmp(&b.p99_us.value));
    ranked
}

/// How far the first is ahead, as a clause. It is ahead only of those whose interval lies wholly
/// above its own.
fn margin(ranked: &[Ranked]) -> String {
    let [best, next, ..] = ranked else { return String::new() };
    let overlaps = |other: &&Ranked| {
        best.p99_us.high.zip(other.p99_us.low).is_none_or(|(high, low)| high >= low)
    };
    let describe = |other: &Ranked| format!("{} ({})", other.variant, micros(other.p99_us.value));
    let tied: Vec<_> = ranked[1..].iter().filter(overlaps).collect();
    match tied[..] {
        [] if best.p99_us.value <= 0.0 || next.p99_us.value.is_infinite() => {
            format!(", ahead of {}", describe(next))
        }
        [] => {
            let ratio = next.p99_us.value / best.p99_us.value;
            let ratio = decimals(ratio, if ratio < 10.0 { 1 } else { 0 });
            format!(", {ratio} times lower than the next best, {}", describe(next))
        }
        [one] => format!(", but these samples cannot tell it from {}", describe(one)),
        [one, ..] => {
            format!(
                ", but these samples cannot tell it from {} and {} more",
                describe(one),
                tied.len() - 1
            )
        }
    }
}

pub(super) fn earliness(cells: &[CellSummary]) -> String {
    let total = |count: fn(&CellSummary) -> usize| cells.iter().map(count).sum::<usize>();
    let verdicts = total(|cell| cell.late_us.all.count() - cell.lost());
    let sentence = match total(|cell| cell.early()) {
        0 => format!("None of the {verdicts} verdicts was early."),
        early => {
            format!("{early} of the {verdicts} verdicts were early; their cells are not ranked.")
        }
    };
    match total(|cell| cell.too_soon()) {
        0 => sentence,
        more => format!("{sentence} Not counted: {more} that came while the peer still answered."),
    }
}

/// Whatever makes a cell's figures mean less than they seem to.
pub(super) fn warnings(cell: &CellSummary) -> Vec<String> {
    let variant = &cell.variant;
    let name = format!("{variant} ({})", cell.under);
    let mut all = Vec::new();
    if cell.early() > 0 {
        all.push(format!(
            "{name} declared before the timeout had passed in {} of its samples, by up to {:.0} µs",
            cell.early(),
            -cell.late_us.all.quantile(0.0).unwrap_or(0.0)
        ));
    }
    if cell.too_soon() > 0 {
        all.push(format!(
            "{name} declared while the peer still answered in {} of its runs, which were repeated. It \
             is wrong, or it takes longer than a timeout to start",
            cell.too_soon()
        ));
    }
    if cell.lost() > 0 {
        all.push(format!(
            "{name} gave no verdict within {1} s in {0} of its samples, which count as the latest of all. A node that is held \
             up for a whole timeout finds the ack stale",
            cell.lost(),
            GIVE_UP / SECOND
        ));
    }
    if cell.under.setup.wrap.is_empty() && cell.in_force() != cell.under.setup.sched.expected() {
        all.push(format!(
            "{name} really ran as {}, not as {}",
            cell.in_force(),
            cell.under.setup.sched.expected()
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
