//! The page of a study of gaps, `limit.csv` and the plots.

use super::cell::GapCell;
use super::findings;
use crate::render::chart::{Chart, Series, log};
use crate::render::figure::Figure;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, row};
use crate::study::columns;
use crate::study::latest::{self, LateSample};
use crate::study::pool::pool;
use fdlab_rig::limit::block::LongGap;
use kvnode_support::cli::Result;
use serde_json::{Value, json};

const PERCENTILES: [(&str, f64); 4] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999)];
/// The ratio of one plotted timeout to the one before.
const PLOT_STEP: f64 = 1.02;

/// Writes the CSV files, fills the page, and returns the figures for programs.
pub(super) fn write(cells: &[GapCell], page: &mut ReportPage, out: &OutDir) -> Result<Value> {
    let by_condition: Vec<_> = cells.chunk_by(|a, b| a.under == b.under).collect();
    for cells in &by_condition {
        page.finding(findings::safe_timeouts(cells));
        findings::false_deaths(cells).into_iter().for_each(|text| page.finding(text));
    }
    page.finding(findings::support(cells));
    let of_machine = by_condition.iter().flat_map(|cells| {
        cells[0].under.warnings(cells.iter().flat_map(GapCell::blocks).map(|it| it.interference))
    });
    let warnings = of_machine.chain(cells.iter().flat_map(findings::warnings));
    pool(warnings, String::clone).into_iter().for_each(|same| page.warning(&same[0]));

    for (index, own) in by_condition.iter().enumerate() {
        let suffix = if index == 0 { String::new() } else { format!("-{}", index + 1) };
        page.plot(format!("false_deaths{suffix}"), plot(own, cells));
    }
    let name = |cell: &GapCell| match by_condition.len() {
        1 => cell.name.clone(),
        _ => format!("{} ({})", cell.name, cell.under.label()),
    };
    let table = |headers: &[&str], values: fn(&GapCell) -> Vec<TableValue>| {
        DataTable::new(headers, cells.iter().map(|cell| [row![name(cell)], values(cell)].concat()))
    };
    page.heading("Timeouts, in ms");
    let headers =
        ["Cell", "Longest gap", "Safe timeout", "Live run at", "Its deaths", "CPU % of A", "Of B"];
    page.table("timeouts", table(&headers, timeouts));
    page.heading("The gap past the interval, in µs");
    let headers = ["Cell", "Median", "p99", "p99.9", "Ping, p99", "p99.9", "Ack, p99", "p99.9"];
    page.table("gaps", table(&headers, split));
    page.aside(
        "A gap runs from one ack to the next, by A's log. Ping is how far the time between two pings ran \
         past the interval, and ack is the round trip. A percentile with fewer than five gaps beyond it \
         is left out.",
    );
    let late = cells.iter().map(|cell| (name(cell), late_samples(cell))).collect();
    let more_columns = ["ping_late_us", "ack_late_us", "hb_interval_ms"];
    let latest = latest::write(late, &more_columns, page, out)?;
    let machine =
        |cell: &GapCell| cell.stored[0].start.machine.clone().unwrap_or_default().to_string();
    pool(cells.iter().map(machine), String::clone)
        .iter()
        .for_each(|same| page.text(format!("On {}.", same[0])));
    let commands = cells.iter().map(|cell| cell.stored[0].setup().implementation);
    pool(commands, String::clone).iter().for_each(|same| page.aside(&same[0]));

    let headers: Vec<_> = cells.iter().take(1).flat_map(fields).map(|(column, _)| column).collect();
    let values = |cell| fields(cell).into_iter().map(|(_, value)| value).collect();
    let csv = DataTable::new(&headers, cells.iter().map(values));
    out.write("limit.csv", &csv.csv())?;
    Ok(json!({ "cells": csv.json(), "latest": latest }))
}

fn timeouts(cell: &GapCell) -> Vec<TableValue> {
    row![
        cell.longest_gap_ms(),
        cell.safe_timeout_ms(),
        cell.live_run().and_then(|live| live.timeout_ms),
        cell.live_run().map(|live| live.deaths),
        cell.cpu_percent(|block| &block.detector_usage),
        cell.cpu_percent(|block| &block.monitored_usage),
    ]
}

fn split(cell: &GapCell) -> Vec<TableValue> {
    let tails = [&cell.past_interval_us, &cell.ping_late_us, &cell.round_trip_us]
        .map(|tally| row![tally.supported_quantile(0.99), tally.supported_quantile(0.999)]);
    [row![cell.past_interval_us.quantile(0.5)], tails.concat()].concat()
}

fn late_samples<'a>(cell: &GapCell<'a>) -> Vec<LateSample<'a>> {
    let mut all = Vec::new();
    for stored in &cell.stored {
        let gaps = stored.live.iter().chain([&stored.block]).flat_map(|block| &block.longest);
        all.extend(gaps.map(|&LongGap { due_us, late_us, ping_late_us, pid, cause }| {
            let more = row![ping_late_us, ping_late_us.map(|us| late_us - us), stored.interval_ms];
            LateSample { start: &stored.start, late_us, due_us, pid, cause, more }
        }));
    }
    all
}

/// False deaths an hour at each timeout, up to the last at which there is one.
fn curve(cell: &GapCell) -> Vec<(f64, f64)> {
    let timeouts = (1..).map(|step| cell.interval_ms().to_f64().max(0.1) * PLOT_STEP.powi(step));
    let points = timeouts.map(|timeout_ms| (timeout_ms, cell.deaths_an_hour_at(timeout_ms)));
    points.take_while(|&(_, rate)| rate > 0.0).collect()
}

/// On the scales of `all`.
fn plot(cells: &[GapCell], all: &[GapCell]) -> Figure {
    let series = |cell: &GapCell| {
        let (name, safe_ms) = (&cell.name, cell.safe_timeout_ms());
        // At the rate of one death in the whole run, where its curve ends.
        let markers = vec![(safe_ms.to_f64(), 3.6e9 / cell.observed_us())];
        Series {
            name: format!("{name}: {safe_ms} ms"),
            line: curve(cell),
            markers,
            ..Default::default()
        }
    };
    let points = || all.iter().map(series).flat_map(|it| [it.line, it.markers].concat());
    Chart {
        title: "False deaths against the timeout",
        subtitle: &format!("A healthy pair with {}", cells[0].under),
        x: log("Timeout in ms (log scale)").covering(points().map(|point| point.0)),
        y: log("False deaths an hour (log scale)").covering(points().map(|point| point.1)),
        series: cells.iter().map(series).collect(),
        model: "",
        notes: &["Markers: shortest safe timeout"],
    }
    .figure()
}

/// The columns of `limit.csv`, with one cell's values.
fn fields(cell: &GapCell) -> Vec<(String, TableValue)> {
    let shared = columns::values(cell.stored.iter().map(|it| &it.start));
    let mut all: Vec<_> = columns::COLUMNS.map(String::from).into_iter().zip(shared).collect();
    let mut add = |column: &str, value: TableValue| all.push((column.into(), value));
    add("hb_interval_ms", cell.interval_ms().into());
    let columns = [
        "longest_gap_ms",
        "safe_timeout_ms",
        "live_timeout_ms",
        "live_false_deaths",
        "detector_cpu_percent",
        "monitored_cpu_percent",
    ];
    columns.into_iter().zip(timeouts(cell)).for_each(|(column, value)| add(column, value));
    add("max_false_per_hour", cell.most_deaths_an_hour().into());
    add("observed_s", (cell.observed_us() / 1e6).into());
    add("gaps", cell.past_interval_us.count().into());
    for (name, share) in PERCENTILES {
        let gap_ms = |past_us| cell.interval_ms().to_f64() + past_us / 1000.0;
        add(
            &format!("gap_{name}_ms"),
            cell.past_interval_us.supported_quantile(share).map(gap_ms).into(),
        );
    }
    for (measure, tally) in [
        ("past_interval", &cell.past_interval_us),
        ("ping_late", &cell.ping_late_us),
        ("round_trip", &cell.round_trip_us),
    ] {
        for (name, share) in PERCENTILES {
            add(&format!("{measure}_{name}_us"), tally.supported_quantile(share).into());
        }
    }
    add("hb_timeout_ms", cell.timeout_ms().into());
    add("false_deaths", cell.false_deaths().into());
    add("setup", cell.stored[0].setup().describe().into());
    all
}
