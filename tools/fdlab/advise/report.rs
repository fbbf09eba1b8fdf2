//! Advice in words, as flags, and as a plot.

use crate::render::chart::{Chart, Series, linear, log};
use crate::render::figure::Figure;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, row};
use fdlab_model::node_settings::NodeSettings;
use fdlab_model::number::{counted, decimals, duration, readable};
use fdlab_model::poisson::ConfidenceInterval;
use fdlab_replay::margin::TailMargin;
use fdlab_replay::quality::Candidate;
use fdlab_replay::search::{AdviceSearch, Choice, Curve};
use kvnode_detector::detect::{CheckMode, PolicyKind, Rule, flags as policy_flags};
use serde_json::{Value, json};

/// Ready to paste. Replay counts on fresh connections after an outage, and on acks being timed as the
/// recorder timed them, so the flags ask for both.
fn flags(candidate: &Candidate, search: &AdviceSearch) -> String {
    let interval_ms = search.interval_ms * u64::from(candidate.multiple);
    let mode = search.recording.check_mode.unwrap_or(CheckMode::Deadline).name();
    let check_ms = search.recording.check_interval_ms();
    let check = match check_ms == NodeSettings::default().check_interval_ms() {
        true => String::new(),
        false => format!(" --check_interval_ms {}", check_ms.ceil()),
    };
    let settings = policy_flags::settings(candidate.policy, interval_ms.nanos());
    let settings: String =
        settings.iter().map(|(name, value)| format!(" --{name} {}", decimals(*value, 3))).collect();
    let policy = Rule::from(candidate.policy).kind().name();
    let timeout_ms = candidate.timeout_ms;
    format!(
        "--hb_interval_ms {interval_ms} --hb_timeout_ms {timeout_ms} --policy {policy}{settings} --recover --check_mode {mode}{check}"
    )
}

/// Each policy's best trade-offs on the tuning half, over all its settings.
fn plot(search: &AdviceSearch, curves: &[Curve]) -> Figure {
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
        points.retain(|&(ms, rate)| {
            rate < 8_640_000.0 / search.interval_ms.to_f64() && ms.is_finite()
        });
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
    .figure()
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
            flags(&point.candidate, search)
        ])
    };
    let mut rows = Vec::new();
    for row in by_policy.into_iter().chain(by_interval).flatten().filter_map(row) {
        if !rows.contains(&row) {
            rows.push(row);
        }
    }
    DataTable::new(&["mean_detection_ms", "mistakes", "flags"], rows)
}

/// What advice gives besides its page.
pub struct AdviceReport {
    /// Its `status` is `met`, `unproven` (the log is too short) or `none`.
    pub json: Value,
    /// Whether a setting is advised, proven or not.
    pub found: bool,
}

/// Writes the advice on the page.
pub fn explain(
    search: &AdviceSearch,
    curves: &[Curve],
    fastest: Option<Choice>,
    page: &mut ReportPage,
) -> AdviceReport {
    let budget = search.max_per_hour * 24.0;
    let mut json = json!({ "status": "none", "flags": null });
    match fastest {
        None => page.finding(format!(
            "Nothing meets the budget: every setting tried makes too many mistakes on this log, whose \
             longest gap is {}. Raise --max_false_per_day, or mend the link.",
            duration(search.recording.longest_gap_ms())
        )),
        Some(choice) if !search.in_time(&choice) => {
            let worst_ms = choice.worst_detection_ms;
            json["needs_detection_ms"] = worst_ms.into();
            page.finding(format!(
                "Nothing meets the budget: at {} a day, detection takes up to {}. Raise \
                 --max_detection_ms or --max_false_per_day, or record at a shorter interval.",
                readable(budget),
                duration(worst_ms)
            ));
            page.text(search.recording.describe_worst_case());
        }
        Some(choice) => json = recommend(search, choice, page),
    }
    let outages = search.recording.outages();
    if outages > 0 {
        page.text(format!(
            "The log has {}, and its longest gap is {}. Each outage is taken at its worst: it begins a \
             whole interval after an ack, and ends just after an attempt to connect. Without --recover, \
             TCP can double its length.",
            counted(outages as u64, "outage"),
            duration(search.recording.longest_gap_ms())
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
    let others = alternatives(search, curves);
    page.plot("advice", plot(search, curves));
    json["max_false_per_day"] = budget.into();
    let cluster_size = fastest.map_or(1.0, |choice| choice.count.cluster_size);
    json["cluster_size"] = cluster_size.into();
    json["hours_needed"] = search.hours_needed(cluster_size).into();
    json["excused_holes"] = search.recording.holes.len().into();
    json["alternatives"] = others.json();
    if !others.is_empty() {
        page.heading(
            "The best of each policy and of each longer interval (first half only, not validated)",
        );
        page.table("alternatives", others.headed(&["Mean detection (ms)", "Mistakes", "Flags"]));
    }
    let found = fastest.is_some_and(|choice| search.in_time(&choice));
    AdviceReport { json, found }
}

fn describe_margin(
    TailMargin { ms, scale_ms, calls, shortfall, is_capped, .. }: TailMargin,
) -> String {
    if ms == 0 {
        return "It is the fastest setting that made no mistake. The log's longest gaps are all alike, \
                so they give no margin to add."
            .into();
    }
    let cap = if is_capped {
        " The margin stops at doubling the wait, and may be too little."
    } else {
        ""
    };
    format!(
        "It is the fastest setting that made no mistake, plus a margin of {}. Among the log's {calls} closest \
         calls, a gap {} longer is half as common, and the budget asks for mistakes {} times rarer than the log \
         can show.{cap}",
        duration(ms as f64),
        duration(scale_ms * std::f64::consts::LN_2),
        readable(shortfall)
    )
}

fn recommend(search: &AdviceSearch, choice: Choice, page: &mut ReportPage) -> Value {
    let Choice { point, validation, count, supported_per_hour, is_proven, margin, .. } = choice;
    let budget = readable(search.max_per_hour * 24.0);
    let days = validation.hours() / 24.0;
    let hours = point.tuning.hours() + validation.hours();
    let ConfidenceInterval { low, high } = count.interval();
    let flags = flags(&point.candidate, search);
    let shown_hours = |hours: f64| duration(hours * 3_600_000.0);
    page.finding(if is_proven {
        format!("The fastest setting that meets a budget of {budget} a day:")
    } else {
        format!(
            "This log of {} is too short to prove a budget of {budget} a day. It supports only {} a day at \
             95% confidence; record for {} or more. Until then, this setting is unproven:",
            shown_hours(hours),
            readable(supported_per_hour * 24.0),
            shown_hours(search.hours_needed(count.cluster_size))
        )
    });
    page.finding(format!("    {flags}"));
    let mean_ms = search.mean_detection_ms(&validation);
    let max_ms = choice.worst_detection_ms;
    page.finding(format!(
        "It detects a crash in {} on average, and in {} at worst.",
        duration(mean_ms),
        duration(max_ms)
    ));
    margin.into_iter().for_each(|margin| page.text(describe_margin(margin)));
    page.text(search.recording.describe_worst_case());
    page.text(format!(
        "In the {} kept for validation it made {}: {} a day, with a 95% interval of {} to {}. A budget \
         needs only the upper end, and tested alone that is {}.",
        shown_hours(validation.hours()),
        counted(count.mistakes, "mistake"),
        readable(count.mistakes as f64 / days),
        readable(low / days),
        readable(high / days),
        readable(supported_per_hour * 24.0)
    ));
    if count.cluster_size > 1.0 {
        page.text(format!(
            "On this link mistakes come in clusters of about {}, so it takes that many times longer to prove a budget.",
            readable(count.cluster_size)
        ));
    }
    json!({
        "status": if is_proven { "met" } else { "unproven" },
        "flags": flags,
        "policy": Rule::from(point.candidate.policy).kind().name(),
        "mean_detection_ms": mean_ms,
        "max_detection_ms": max_ms,
        "margin_ms": margin.map_or(0, |margin| margin.ms),
        "hours": hours,
        "validation_hours": validation.hours(),
        "validation_mistakes": count.mistakes,
        "mistakes_per_day": count.mistakes as f64 / days,
        "mistakes_per_day_95": [low / days, high / days],
        "supported_per_day": supported_per_hour * 24.0,
    })
}
