//! A jitter run's page, `jitter.csv` and plots.

use super::findings::{self, P99};
use super::store::JitterSettings;
use super::summary::CellSummary;
use crate::render::chart::{Chart, Series, log, tail};
use crate::render::figure::Figure;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, figures, row};
use fdlab_model::quantile_interval::{BlockedSamples, QuantileBounds};
use fdlab_model::stats::Sorted;
use fdlab_rig::jitter::block::Method;
use kvnode_support::cli::Result;
use serde_json::{Value, json};

pub(super) const TITLE: &str = "How late verdicts come";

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

/// A run's result, for people and for programs.
pub(super) struct JitterReport {
    pub page: ReportPage,
    pub json: Value,
}

/// `cells` are in order of condition.
pub(super) fn write(
    settings: &JitterSettings,
    cells: &[CellSummary],
    warnings: &[String],
    out: &OutDir,
) -> Result<JitterReport> {
    let by_condition: Vec<_> = cells.chunk_by(|a, b| a.condition == b.condition).collect();
    let mut page = ReportPage::new(TITLE);
    by_condition.iter().for_each(|cells| page.finding(findings::ranking(cells)));
    page.finding(findings::earliness(cells));
    let of_machine = by_condition.iter().flat_map(|cells| findings::interference(cells));
    let of_cells = cells.iter().flat_map(findings::warnings);
    for warning in warnings.iter().cloned().chain(of_machine).chain(of_cells) {
        if !page.warnings().contains(&&*warning) {
            page.warning(warning);
        }
    }

    page.heading("99th percentile of lateness, in µs");
    page.table("p99", matrix(cells, &by_condition));
    page.text(
        "Lateness runs from the last ack's send plus the timeout to the verdict's stamp. Brackets hold \
         95% intervals; ? is an end that these samples cannot give.",
    );
    let conditions = conditions(settings);
    for cells in &by_condition {
        let condition = cells[0].condition;
        let name = format!("tail_{}_{}", condition.sched.name(), condition.load);
        page.plot(name, tail_plot(cells, &conditions));
    }

    page.heading("Every cell, in µs");
    page.table("cells", details(cells));
    page.aside(
        "The line columns run until fdlab had read the verdict's line from the log. CPU is a share of \
         one core while the node declares a death in every timeout; a healthy link costs far less. A \
         percentile with fewer than five samples beyond it is left out here, and is in jitter.csv.",
    );
    page.heading("What fdlab itself adds, in µs");
    page.table("own_share", own_share(&by_condition));
    page.text(own_share_note(cells));
    page.text(format!("{conditions}."));
    settings.variants.iter().for_each(|variant| page.aside(variant));

    let table = csv_table(cells);
    out.write("jitter.csv", &table.csv())?;
    Ok(JitterReport { page, json: json!({ "cells": table.json() }) })
}

fn conditions(settings: &JitterSettings) -> String {
    let JitterSettings { timing, clients, machine, .. } = settings;
    let clients = if *clients > 0 { format!(", {clients} clients") } else { String::new() };
    format!(
        "Interval {} ms, timeout {} ms{clients}, on {machine}",
        timing.interval_ms, timing.timeout_ms
    )
}

/// Each variant's name, once.
fn variants<'a>(cells: &[CellSummary<'a>]) -> Vec<&'a str> {
    let mut names = Vec::new();
    for cell in cells {
        if !names.contains(&cell.variant) {
            names.push(cell.variant);
        }
    }
    names
}

/// The percentile, if there are enough samples for it.
fn supported(samples: &Sorted, share: f64) -> Option<f64> {
    samples.quantile(share).filter(|_| samples.supports(share)).map(f64::round)
}

fn matrix(cells: &[CellSummary], by_condition: &[&[CellSummary]]) -> DataTable {
    let with_interval = |samples: &BlockedSamples| {
        let QuantileBounds { low, high } = samples.bounds(P99);
        let [low, high] = [low, high].map(|end| end.map_or("?".into(), |us| format!("{us:.0}")));
        Some(format!("{} [{low}, {high}]", supported(&samples.all, P99)?))
    };
    let row_of = |variant: &str| {
        let entry = |cells: &&[CellSummary]| {
            let cell = cells.iter().find(|cell| cell.variant == variant);
            figures(cell.and_then(|cell| with_interval(&cell.late_us)))
        };
        [variant.into()].into_iter().chain(by_condition.iter().map(entry)).collect()
    };
    let columns = by_condition.iter().map(|cells| cells[0].condition.label());
    let headers: Vec<_> = ["Variant".into()].into_iter().chain(columns).collect();
    DataTable::new(&headers, variants(cells).into_iter().map(row_of))
}

fn tail_plot(cells: &[CellSummary], conditions: &str) -> Figure {
    Chart {
        title: &format!("Lateness with {}", cells[0].condition),
        subtitle: conditions,
        x: tail("Share of verdicts"),
        y: log("At most this late, in µs (log scale)"),
        series: cells
            .iter()
            .map(|cell| Series::tail(cell.variant, &cell.late_us.all, 1.0))
            .collect(),
        model: "",
        notes: &["Values under 1 are drawn at 1"],
    }
    .figure()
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
        let mut row = row![cell.condition.label(), cell.variant, late.count()];
        row.extend([0.5, 0.9, P99, 0.999, 1.0].map(|share| supported(late, share).into()));
        row.extend([0.5, P99].map(|share| supported(&cell.line_us.all, share).into()));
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
        let mut row = row![cells[0].condition.label()];
        for samples in [send, read] {
            row.extend([0.5, P99].map(|share| supported(&samples, share).into()));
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
    add("variant", cell.variant.into());
    add("sched", cell.condition.sched.name().into());
    add("load", cell.condition.load.into());
    add("samples", cell.late_us.all.count().into());
    let measures = [("", &cell.late_us), ("line_", &cell.line_us)];
    for (prefix, samples) in measures {
        for Percentile { name, share } in PERCENTILES {
            add(&format!("{prefix}{name}_us"), samples.all.quantile(share).into());
        }
        add(&format!("{prefix}max_us"), samples.all.quantile(1.0).into());
    }
    for (prefix, samples) in measures {
        for Percentile { name, share } in PERCENTILES {
            let QuantileBounds { low, high } = samples.bounds(share);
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
        add(&format!("own_{name}_p99_us"), samples.quantile(P99).into());
    }
    add("other_cpu_percent", cell.interference().others_percent().into());
    add("stolen_percent", cell.interference().stolen_percent().into());
    add("sched_in_force", cell.in_force().into());
    let method = match cell.method() {
        Method::Recover => "recover",
        Method::Restart => "restart",
    };
    add("method", method.into());
    all
}
