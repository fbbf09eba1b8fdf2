//! Advice in words, as flags, and as a plot.

use super::quality::Candidate;
use super::search::{AdviceSearch, Choice, Curve};
use crate::model::stats::{ConfidenceInterval, poisson_interval, poisson_upper};
use crate::render::chart::{Chart, Series, linear, log};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, decimals, readable, row};
use kvnode::internal::detect::{PolicyKind, Rule};
use kvnode::internal::node::policy_flags;
use kvnode::internal::os::clock::MS;
use serde_json::{Value, json};

/// Ready to paste. Replay declares at the deadline itself, and counts on fresh connections after an
/// outage, so the flags ask for both.
fn flags(candidate: &Candidate, recorded_interval_ms: u64) -> String {
    let interval_ms = recorded_interval_ms * u64::from(candidate.multiple);
    let settings = policy_flags::settings(candidate.policy, interval_ms * MS);
    let settings: String =
        settings.iter().map(|(name, value)| format!(" --{name} {}", decimals(*value, 3))).collect();
    let policy = Rule::from(candidate.policy).kind().name();
    let timeout_ms = candidate.timeout_ms;
    format!(
        "--hb_interval_ms {interval_ms} --hb_timeout_ms {timeout_ms} --policy {policy}{settings} --recover --check_mode deadline"
    )
}

/// Each policy's best trade-offs on the tuning half, over all its settings.
fn plot(search: &AdviceSearch, curves: &[Curve]) -> String {
    let half_a_mistake =
        curves.first().map_or(1.0, |curve| 0.5 / curve.points[0].tuning.hours() * 24.0);
    let frontier = |policy: PolicyKind| {
        let points =
            curves.iter().filter(|curve| curve.policy() == policy).flat_map(|curve| &curve.points);
        let rate = |per_hour: f64| (per_hour * 24.0).max(half_a_mistake);
        let mut points: Vec<_> = points
            .map(|p| (search.mean_detection_ms(&p.tuning), rate(p.tuning.mistakes_per_hour())))
            .collect();
        // Left out: settings that hold the peer for dead most of the time.
        points
            .retain(|&(ms, rate)| rate < 8_640_000.0 / search.interval_ms as f64 && ms.is_finite());
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut best = f64::MAX;
        points.retain(|&(_, rate)| {
            let improves = rate < 0.97 * best;
            if improves {
                best = rate;
            }
            improves
        });
        Series::joined(policy.name(), points)
    };
    let mut series: Vec<_> = PolicyKind::ALL.into_iter().map(frontier).collect();
    let slowest =
        series.iter().flat_map(|series| &series.line).map(|point| point.0).fold(1.0, f64::max);
    let budget = search.max_per_hour * 24.0;
    series.push(Series {
        name: "budget".into(),
        line: vec![(0.0, budget), (slowest, budget)],
        ..Default::default()
    });
    Chart {
        title: "Detection time against mistakes",
        subtitle: "Each policy's best settings, on the first half of the log",
        x: linear("Mean detection time (ms)"),
        y: log("Mistakes a day (log scale)"),
        series,
        model: "",
        notes: &["No mistake at all is drawn", "as half of one"],
    }
    .svg()
}

fn alternatives(search: &AdviceSearch, curves: &[Curve]) -> DataTable {
    let by_policy = PolicyKind::ALL
        .map(|policy| search.fastest(curves.iter().filter(|curve| curve.policy() == policy)));
    let by_interval = (2..=10)
        .map(|multiple| search.fastest(curves.iter().filter(|curve| curve.multiple() == multiple)));
    let row = |curve: &Curve| {
        let point = curve.tuned?;
        Some(row![
            search.mean_detection_ms(&point.tuning),
            point.tuning.mistakes,
            flags(&point.candidate, search.interval_ms)
        ])
    };
    let rows = by_policy.into_iter().chain(by_interval).flatten().filter_map(row);
    DataTable::new(&["mean_detection_ms", "mistakes", "flags"], rows)
}

/// What advice gives besides its page.
pub(crate) struct AdviceReport {
    /// Its `status` is `met`, `unproven` (the log is too short) or `none`.
    pub json: Value,
    pub plot: String,
    /// Whether a setting is advised, proven or not.
    pub found: bool,
}

/// Writes the advice on the page.
pub(crate) fn explain(
    search: &AdviceSearch,
    curves: &[Curve],
    fastest: Option<Choice>,
    page: &mut ReportPage,
) -> AdviceReport {
    let budget = search.max_per_hour * 24.0;
    let one_way_ms = search.recording.one_way_ms;
    let mut json = json!({ "status": "none", "flags": null });
    match fastest {
        None => page.text(
            "Nothing meets the budget: every setting tried makes too many mistakes on this log. \
             Raise --max_false_per_day, or mend the link.",
        ),
        Some(choice) if !search.in_time(&choice) => {
            let halves = [choice.point.tuning, choice.validation];
            let [first, second] = halves.map(|half| half.max_detection_ms(one_way_ms));
            json["needs_detection_ms"] = first.max(second).into();
            page.text(format!(
                "Nothing meets the budget: at {} a day, detection takes up to {} ms. Raise \
                 --max_detection_ms or --max_false_per_day, or record at a shorter interval.",
                readable(budget),
                readable(first.max(second))
            ));
        }
        Some(choice) => json = recommend(search, choice, page),
    }
    let outages = search.recording.outages();
    if outages > 0 {
        page.text(format!(
            "The log has {outages} outages. Each is taken at its worst: it begins a whole interval \
             after an ack, and ends just after an attempt to connect. Without --recover, TCP can \
             double their length."
        ));
        if search.recording.lacks_redial {
            page.warning(
                "the recording detector did not try fresh connections during a silence: it is of an \
                 earlier release, or lacked --recover. Its gaps may be longer than the outages, so the \
                 advice may be slower than it need be, and it holds only for a node of this release",
            );
        }
    }
    json["outages"] = outages.into();
    let plot = plot(search, curves);
    let others = alternatives(search, curves);
    page.figure(plot.clone());
    json["max_false_per_day"] = budget.into();
    json["hours_needed"] = search.hours_needed().into();
    json["alternatives"] = others.json();
    if !others.is_empty() {
        page.heading(
            "The best of each policy and of each longer interval (first half only, not validated)",
        );
        page.table(others);
    }
    let found = fastest.is_some_and(|choice| search.in_time(&choice));
    AdviceReport { json, plot, found }
}

fn recommend(
    search: &AdviceSearch,
    Choice { point, validation }: Choice,
    page: &mut ReportPage,
) -> Value {
    let budget = search.max_per_hour * 24.0;
    let mistakes = validation.mistakes;
    let days = validation.hours() / 24.0;
    let hours = point.tuning.hours() + validation.hours();
    let supported = poisson_upper(mistakes) / days;
    let ConfidenceInterval { low, high } = poisson_interval(mistakes);
    let flags = flags(&point.candidate, search.interval_ms);
    let proven = supported <= budget;
    page.text(if proven {  format!("The fastest setting that meets a budget of {} a day:", readable(budget)) } else {  format!(
            "This log is too short to prove a budget of {} a day. Its {} hours support only {} a day \
             at 95% confidence; record for {} hours or more. The fastest setting that made no \
             mistake in it, unproven:",
            readable(budget),
            readable(hours),
            readable(supported),
            readable(search.hours_needed()) ) });
    page.text(format!("    {flags}"));
    let mean_ms = search.mean_detection_ms(&validation);
    let max_ms = validation.max_detection_ms(search.recording.one_way_ms);
    page.text(format!(
        "It detects a crash in {} ms on average, and in {} ms at worst.",
        readable(mean_ms),
        readable(max_ms)
    ));
    page.text(format!(
        "On the {} hours kept for validation it made {mistakes} mistakes: {} a day, with a 95% \
         interval of {} to {}.",
        readable(validation.hours()),
        readable(mistakes as f64 / days),
        readable(low / days),
        readable(high / days)
    ));
    json!({
        "status": if proven { "met" } else { "unproven" },
        "flags": flags,
        "policy": Rule::from(point.candidate.policy).kind().name(),
        "mean_detection_ms": mean_ms,
        "max_detection_ms": max_ms,
        "hours": hours,
        "validation_hours": validation.hours(),
        "validation_mistakes": mistakes,
        "mistakes_per_day": mistakes as f64 / days,
        "mistakes_per_day_95": [low / days, high / days],
        "supported_per_day": supported,
    })
}
