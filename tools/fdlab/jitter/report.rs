//! A jitter run's page, `jitter.csv` and plots.

use super::findings::{self, P99};
use super::results::StoredBlock;
use super::summary::CellSummary;
use crate::render::chart::{Chart, Series, log, tail};
use crate::render::figure::Figure;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, figures, row};
use crate::study::columns;
use crate::study::latest::{self, LateSample};
use crate::study::pool::pool;
use fdlab_model::quantile_interval::{BlockedSamples, QuantileBounds};
use fdlab_model::stats::Sorted;
use fdlab_rig::jitter::block::Method;
use kvnode_support::cli::Result;
use serde_json::{Value, json};

/// A percentile of the CSV: its name in a column, and its share.
struct Percentile {
    name: &'static str,
    share: f64,
}

const PERCENTILES: [Percentile; 4] = [
    Percentile { name: "p50", share: 0.5 },
    Percentile { name: "p90", share: 0.9 },
    Percentile { name: "p99", share: P99 },
    Percentile { name: "p999", share: 0.999 },
];

/// Writes the CSV file, fills the page, and returns the figures for programs.
pub(super) fn write(cells: &[CellSummary], page: &mut ReportPage, out: &OutDir) -> Result<Value> {
    let by_condition: Vec<_> = cells.chunk_by(|a, b| a.under == b.under).collect();
    by_condition.iter().for_each(|cells| page.finding(findings::ranking(cells)));
    page.finding(findings::earliness(cells));
    let of_machine = by_condition
        .iter()
        .flat_map(|cells| cells[0].under.warnings(cells.iter().map(CellSummary::interference)));
    let of_cells = cells.iter().flat_map(findings::warnings);
    for warning in of_machine.chain(of_cells) {
        if !page.warnings().contains(&&*warning) {
            page.warning(warning);
        }
    }

    if cells.iter().any(|cell| cell.late_us.all.supports(P99)) {
        page.heading("99th percentile of lateness, in µs");
        page.table("p99", matrix(cells, &by_condition));
        page.text("Brackets hold 95% intervals; ? is an end that these samples cannot give.");
    }
    let same_class_and_load =
        pool(&by_condition, |cells| (cells[0].under.setup.sched, cells[0].under.setup.load));
    for (index, own) in same_class_and_load.iter().flat_map(|same| same.iter().enumerate()) {
        let setup = &own[0].under.setup;
        let suffix = if index == 0 { String::new() } else { format!("-{}", index + 1) };
        page.plot(
            format!("tail_{}_{}{suffix}", setup.sched.name(), setup.load),
            tail_plot(own, cells),
        );
    }

    page.heading("Every cell, in µs");
    page.table("cells", details(cells));
    page.aside(
        "Lateness runs from the last ack's send plus the timeout to the verdict's stamp. \
         The line columns run until fdlab had read the verdict's line from the log. CPU is a share of \
         one core while the node declares a death in every timeout; a healthy link costs far less. A \
         percentile with fewer than five samples beyond it is left out.",
    );
    let latest = latest::write(cells.iter().map(late_samples).collect(), &[], page, out)?;
    page.heading("What fdlab itself adds, in µs");
    page.table("own_share", own_share(&by_condition));
    page.text(own_share_note(cells));
    pool(cells, |cell| circumstances(cell))
        .iter()
        .for_each(|same| page.text(format!("{}.", circumstances(same[0]))));
    let command = |cell: &CellSummary| cell.first().setup().implementation;
    pool(cells, |cell| command(cell)).iter().for_each(|same| page.aside(command(same[0])));

    let table = csv_table(cells);
    out.write("jitter.csv", &table.csv())?;
    Ok(json!({ "cells": table.json(), "latest": latest }))
}

fn late_samples<'a>(cell: &CellSummary<'a>) -> (String, Vec<LateSample<'a>>) {
    let of_block = |stored: &&'a StoredBlock| {
        let start = &stored.start;
        stored.block.samples.iter().filter_map(move |it| {
            let (due_us, pid) = it.deadline_us.zip(it.pid)?;
            Some(LateSample {
                start,
                late_us: it.late_us,
                due_us,
                pid,
                cause: it.cause,
                more: vec![],
            })
        })
    };
    let name = format!("{} ({})", cell.variant, cell.under.label());
    (name, cell.stored.iter().flat_map(of_block).collect())
}

fn circumstances(cell: &CellSummary) -> String {
    format!(
        "At {}, on {}",
        cell.describe_settings(),
        cell.first().start.machine.clone().unwrap_or_default()
    )
}

/// The percentile, if there are enough samples for it. It is infinite if that verdict never came.
fn supported(samples: &Sorted, share: f64) -> Option<f64> {
    samples.quantile(share).filter(|_| share <= 0.5 || samples.supports(share))
}

fn whole(us: f64) -> String {
    if us.is_finite() { format!("{us:.0}") } else { "lost".into() }
}

fn matrix(cells: &[CellSummary], by_condition: &[&[CellSummary]]) -> DataTable {
    let with_interval = |samples: &BlockedSamples| {
        let QuantileBounds { low, high } = samples.bounds(P99);
        let [low, high] = [low, high].map(|end| end.map_or("?".into(), whole));
        Some(format!("{} [{low}, {high}]", whole(supported(&samples.all, P99)?)))
    };
    let row_of = |same: Vec<&CellSummary>| {
        let variant = &same[0].variant;
        let entry = |cells: &&[CellSummary]| {
            let cell = cells.iter().find(|cell| cell.variant == *variant);
            figures(cell.and_then(|cell| with_interval(&cell.late_us)))
        };
        [variant.into()].into_iter().chain(by_condition.iter().map(entry)).collect()
    };
    let columns = by_condition.iter().map(|cells| cells[0].under.label());
    let headers: Vec<_> = ["Variant".into()].into_iter().chain(columns).collect();
    DataTable::new(&headers, pool(cells, |cell| cell.variant.clone()).into_iter().map(row_of))
}

/// On the scales of `all`.
fn tail_plot(cells: &[CellSummary], all: &[CellSummary]) -> Figure {
    let samples = || all.iter().map(|cell| &cell.late_us.all);
    Chart {
        title: &format!("Lateness with {}", cells[0].under),
        subtitle: &circumstances(&cells[0]),
        x: tail("Share of verdicts").covering(samples().map(|it| it.count() as f64)),
        y: log("At most this late, in µs (log scale)")
            .covering(samples().flat_map(|it| Series::tail("", it, 1.0).line).map(|point| point.1)),
        series: cells
            .iter()
            .map(|cell| Series::tail(&cell.variant, &cell.late_us.all, 1.0))
            .collect(),
        model: "",
        notes: &["Values under 1 are drawn at 1"],
    }
    .figure()
    .of_setup((all.len() > cells.len()).then(|| cells[0].under.label()))
}

fn details(cells: &[CellSummary]) -> DataTable {
    let headers = [
        "Condition",
        "Variant",
        "Samples",
        "Median",
        "p90",
        "p99",
        "p99.9",
        "Most",
        "Line, median",
        "Line, p99",
        "CPU %",
        "MiB",
    ];
    let tenths = |value: f64| (value * 10.0).round() / 10.0;
    let row_of = |cell: &CellSummary| {
        let late = &cell.late_us.all;
        let mut row = row![cell.under.label(), &cell.variant, late.count()];
        row.extend(
            [0.5, 0.9, P99, 0.999, 1.0].map(|share| figures(supported(late, share).map(whole))),
        );
        row.extend([0.5, P99].map(|share| figures(supported(&cell.line_us.all, share).map(whole))));
        row.extend(row![
            cell.cpu_percent().map(tenths),
            cell.rss_kib().map(|kib| tenths(kib / 1024.0))
        ]);
        row
    };
    DataTable::new(&headers, cells.iter().map(row_of))
}

fn own_share(by_condition: &[&[CellSummary]]) -> DataTable {
    let row_of = |cells: &&[CellSummary]| {
        let send: Sorted = cells.iter().flat_map(CellSummary::own_send_us).collect();
        let read: Sorted = cells.iter().flat_map(CellSummary::own_read_us).collect();
        let mut row = row![cells[0].under.label()];
        for samples in [send, read] {
            row.extend([0.5, P99].map(|share| figures(supported(&samples, share).map(whole))));
        }
        row
    };
    let headers = ["Condition", "Send, median", "Send, p99", "Read, median", "Read, p99"];
    DataTable::new(&headers, by_condition.iter().map(row_of))
}

fn own_share_note(cells: &[CellSummary]) -> String {
    let mut note = "Send is how long writing the ack took; every figure holds up to that much. Read is \
                    how long a line took from another thread's write to fdlab; the line columns hold it too."
        .to_owned();
    if cells.iter().all(CellSummary::observer_realtime) {
        note += " fdlab read at real-time priority 1.";
    } else {
        note += " fdlab had no real-time priority, so under load its own wake can be most of a line's time.";
    }
    note
}

/// One column of `jitter.csv`, with one cell's value.
struct Field {
    column: String,
    value: TableValue,
}

fn csv_table(cells: &[CellSummary]) -> DataTable {
    let headers: Vec<_> = fields(&cells[0]).into_iter().map(|field| field.column).collect();
    let row_of = |cell| fields(cell).into_iter().map(|field| field.value).collect();
    DataTable::new(&headers, cells.iter().map(row_of))
}

fn fields(cell: &CellSummary) -> Vec<Field> {
    let mut all = Vec::new();
    let mut add =
        |column: &str, value: TableValue| all.push(Field { column: column.into(), value });
    let shared = columns::values(cell.stored.iter().map(|it| &it.start));
    let mut shared = columns::COLUMNS.into_iter().zip(shared);
    // Some have always led the row.
    shared.by_ref().take(3).for_each(|(column, value)| add(column, value));
    add("samples", cell.late_us.all.count().into());
    let measures = [("", &cell.late_us), ("line_", &cell.line_us)];
    for (prefix, samples) in measures {
        for Percentile { name, share } in PERCENTILES {
            add(&format!("{prefix}{name}_us"), supported(&samples.all, share).into());
        }
        add(&format!("{prefix}max_us"), samples.all.quantile(1.0).into());
    }
    for (prefix, samples) in measures {
        for Percentile { name, share } in PERCENTILES {
            let QuantileBounds { low, high } =
                supported(&samples.all, share).map(|_| samples.bounds(share)).unwrap_or_default();
            add(&format!("{prefix}{name}_low_us"), low.into());
            add(&format!("{prefix}{name}_high_us"), high.into());
        }
    }
    add("early", cell.early().into());
    add("lost", cell.lost().into());
    add("too_soon", cell.too_soon().into());
    add("cpu_percent", cell.cpu_percent().into());
    add("rss_kib", cell.rss_kib().into());
    add("requests_per_s", cell.requests_per_s().into());
    let send: Sorted = cell.own_send_us().collect();
    let read: Sorted = cell.own_read_us().collect();
    for (name, samples) in [("send", send), ("read", read)] {
        add(&format!("own_{name}_p50_us"), samples.median().into());
        add(&format!("own_{name}_p99_us"), supported(&samples, P99).into());
    }
    add("other_cpu_percent", cell.interference().others_percent().into());
    add("stolen_percent", cell.interference().stolen_percent().into());
    add("sched_in_force", cell.in_force().into());
    let method = match cell.method() {
        Method::Recover => "recover",
        Method::Restart => "restart",
    };
    add("method", method.into());
    shared.for_each(|(column, value)| add(column, value));
    add("setup", cell.first().setup().describe().into());
    all
}
