//! Several setups side by side: what scheduling, load or the implementation changes.

use super::cells::{Cell, SweepGrid};
use crate::contrast::contender::{Contender, Metric};
use crate::contrast::{finding, ratios};
use crate::render::chart::{Chart, ErrorBar, Series, linear, log};
use crate::render::distribution::distribution;
use crate::render::figure::Figure;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, row};
use crate::study::pool::pool;
use fdlab_model::judge::trial::Trial;
use fdlab_model::number::duration;
use fdlab_model::stats::Sorted;
use kvnode_values::millis::Millis;

/// As many as a chart has colours and dashes for.
const MAX_PLOTTED: usize = 21;

pub(super) fn compare(grids: &[SweepGrid], page: &mut ReportPage) {
    let contenders = contenders(grids);
    let ratios = ratios::all(&contenders);
    let mut compared: Vec<_> =
        (0..contenders.len()).filter(|&at| contenders[at].baseline != at).collect();
    let differs = |&at: &usize| {
        ratios.iter().any(|it| it.is_significant() && std::ptr::eq(it.variant, &contenders[at]))
    };
    compared.sort_by_key(|at| !differs(at));
    // The extremes of mere chance must not pass for the answer, so they come after the tests.
    compared.into_iter().for_each(|at| page.finding(finding::finding(&contenders, at, &ratios)));
    overview(grids).into_iter().for_each(|text| page.finding(text));
    page.heading("The setups side by side");
    page.table("setups", table(grids));
    page.aside(
        "Overshoot runs from the deadline to the verdict. In tick mode most of it is the wait for the \
         next check. Wake lateness is the part that the scheduler adds.",
    );
    let grids: Vec<_> =
        grids.iter().filter(|grid| Trial::counts(&grid.trials).detected > 0).collect();
    if !(2..=MAX_PLOTTED).contains(&grids.len()) {
        return;
    }
    for (name, metric, figure) in [
        ("overshoot", Metric::Overshoot, Trial::overshoot_us as fn(&Trial) -> _),
        ("wake_late", Metric::WakeLate, Trial::wake_late_us),
    ] {
        let series = |grid: &&SweepGrid| {
            Series::distribution(&grid.short_name, &grid.of_trials(figure), 1.0)
        };
        let series: Vec<_> = grids.iter().map(series).filter(|it| !it.line.is_empty()).collect();
        if !series.is_empty() {
            page.plot(name, distribution(metric.title(), "All cells of each setup", series));
        }
    }
    from_model(&grids).into_iter().for_each(|figure| page.plot("from_model", figure));
    latencies(&grids).into_iter().for_each(|figure| page.plot("setups", figure));
}

/// The best and the worst setup, by each measure that several have.
fn overview(grids: &[SweepGrid]) -> Option<String> {
    let range = |opening: &str, ms: &dyn Fn(&SweepGrid) -> Option<f64>| {
        let mut all: Vec<_> =
            grids.iter().filter_map(|grid| Some((ms(grid)?, &grid.short_name))).collect();
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [(least, best), .., (most, worst)] = all[..] else { return None };
        Some(format!(
            "{opening} from {} with {best} to {} with {worst}.",
            duration(least),
            duration(most)
        ))
    };
    let at = |share: f64, figure: fn(&Trial) -> Option<f64>| {
        move |grid: &SweepGrid| Some(supported(&grid.of_trials(figure), share)? / 1000.0)
    };
    let tail = |noun: &str, figure| {
        range(&format!("At p90, {noun} runs"), &at(0.9, figure))
            .or_else(|| range(&format!("At the median, {noun} runs"), &at(0.5, figure)))
    };
    let sentences = [
        range("The mean latency beyond the model runs", &|grid| grid.residuals_ms().mean()),
        tail("the overshoot", Trial::overshoot_us),
        tail("the lateness of the declaring wake", Trial::wake_late_us),
    ];
    sentences.into_iter().flatten().reduce(|text, next| format!("{text} {next}"))
}

fn supported(samples: &Sorted, share: f64) -> Option<f64> {
    samples.quantile(share).filter(|_| share <= 0.5 || samples.supports(share))
}

/// Each setup against the first under the same load and fault. If the loads are all that differs, they
/// are what is compared.
fn contenders(grids: &[SweepGrid]) -> Vec<Contender<'_>> {
    let timed = || grids.iter().filter(|grid| grid.of_trials(Trial::overshoot_us).count() > 0);
    let fault = |grid: &&SweepGrid| grid.arranged().fault.to_string();
    let mut groups =
        pool(timed(), |grid| (fault(grid), grid.arranged().load, grid.arranged().disturb));
    if groups.iter().all(|group| group.len() == 1) {
        groups = pool(timed(), fault);
    }
    let mut all = Vec::new();
    for group in groups {
        let baseline = all.len();
        all.extend(group.into_iter().map(|grid| Contender {
            name: grid.short_name.clone(),
            baseline,
            trials: &grid.trials,
            ticks_in_step: None,
        }));
    }
    all
}

fn table(grids: &[SweepGrid]) -> DataTable {
    let headers = [
        "Setup",
        "Trials",
        "Wrong",
        "Beyond model (ms)",
        "Overshoot, median (µs)",
        "p90",
        "Wake late, median (µs)",
        "p90",
    ];
    let row = |grid: &SweepGrid| {
        let counts = Trial::counts(&grid.trials);
        let mut row =
            row![&grid.short_name, counts.valid(), counts.wrong(), grid.residuals_ms().mean()];
        for figure in [Trial::overshoot_us, Trial::wake_late_us] {
            row.extend([0.5, 0.9].map(|share| supported(&grid.of_trials(figure), share).into()));
        }
        row
    };
    DataTable::new(&headers, grids.iter().map(row))
}

/// The mean, since a cell's phases are spread so that they cancel in it.
fn from_model(grids: &[&SweepGrid]) -> Option<Figure> {
    let series = |grid: &&SweepGrid| {
        let point = |cells: &[Cell]| {
            let trials = cells.iter().flat_map(|cell| grid.trials_of(cell));
            let beyond_ms =
                trials.filter_map(|trial| Some(trial.latency?.best_ms() - trial.model_ms()?));
            Some((cells[0].timing.timeout_ms.to_f64(), beyond_ms.collect::<Sorted>().mean()?))
        };
        let by_timeout = grid.cells.chunk_by(|a, b| a.timing.timeout_ms == b.timing.timeout_ms);
        Series::joined(&grid.short_name, by_timeout.filter_map(point).collect())
    };
    let chart = Chart {
        title: "Distance from the model",
        subtitle: "Over all intervals",
        x: linear("Timeout (ms)"),
        y: linear("Mean latency less the model (ms)"),
        series: grids.iter().map(series).filter(|it| !it.markers.is_empty()).collect(),
        model: "",
        notes: &[],
    };
    (!chart.series.is_empty()).then(|| chart.figure())
}

/// Median latency against the timeout, at the shortest interval that the setups share.
fn latencies(grids: &[&SweepGrid]) -> Option<Figure> {
    let shared = |ms: &Millis| grids.iter().all(|grid| grid.intervals().contains(ms));
    let interval_ms = grids[0].intervals().into_iter().find(shared)?;
    let series = |grid: &&SweepGrid| {
        let cells = || grid.cells.iter().filter(|cell| cell.timing.interval_ms == interval_ms);
        let x = |cell: &Cell| cell.timing.timeout_ms.to_f64();
        let bar = |cell: &Cell| {
            let [low, high] = [0.25, 0.75].map(|share| cell.latency_ms.quantile(share));
            Some(ErrorBar { x: x(cell), low: low?, high: high? })
        };
        let medians = cells().filter_map(|cell| Some((x(cell), cell.latency_ms.median()?)));
        Series {
            bars: cells().filter_map(bar).collect(),
            ..Series::joined(&grid.short_name, medians.collect())
        }
    };
    let series: Vec<_> = grids.iter().map(series).collect();
    let bars = || series.iter().flat_map(|series| &series.bars);
    let lowest = bars().map(|bar| bar.low).fold(f64::MAX, f64::min);
    let wide = lowest > 0.0 && bars().any(|bar| bar.high > 20.0 * lowest);
    let chart = Chart {
        title: "Detection latency of each setup",
        subtitle: &format!("Interval {interval_ms} ms"),
        x: linear("Timeout (ms)"),
        y: if wide {
            log("Median detection latency (ms, log scale)")
        } else {
            linear("Median detection latency (ms)")
        },
        series,
        model: "",
        notes: &["Bars: first to third quartile"],
    };
    Some(chart.figure())
}
