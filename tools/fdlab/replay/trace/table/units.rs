//! Decides the units of a table's times and round trips. It asks where it is in doubt.

use super::columns::Columns;
use super::header;
use super::shape::TableShape;
use crate::trace::date::DateReader;
use crate::trace::flags::{RTT_COLUMN, RTT_UNIT, TIME_COLUMN, TIME_UNIT, TimeUnit, TraceHints};
use fdlab_model::number::duration;
use fdlab_model::stats::Sorted;
use kvnode_support::cli::{Result, usage};
use std::ops::RangeInclusive;

/// The years 2001 to 2099.
pub(super) const UNIX_SECONDS: RangeInclusive<f64> = 1e9..=4.1e9;
/// Heartbeats come from every millisecond to every ten minutes.
const LIKELY_INTERVAL_MS: RangeInclusive<f64> = 0.9..=600_000.0;

/// How a column's times are written.
#[derive(Clone, Copy)]
pub(super) enum TimeNotation {
    Dates,
    /// Since 1970.
    Unix(TimeUnit),
    /// From any other origin.
    Relative(TimeUnit),
}

/// The unit in which the value is a time since 1970.
fn unix_unit(value: f64) -> Option<TimeUnit> {
    TimeUnit::ALL.into_iter().find(|unit| UNIX_SECONDS.contains(&(value * unit.nanos as f64 / 1e9)))
}

fn has_dates(shape: &TableShape, column: usize) -> bool {
    shape.sample(column).take(20).any(DateReader::is_date)
}

pub(super) fn is_absolute_time(shape: &TableShape, column: usize) -> bool {
    let values: Sorted =
        shape.sample(column).filter_map(|field| Some(shape.number(field)?.value())).collect();
    has_dates(shape, column) || values.median().and_then(unix_unit).is_some()
}

/// In the header, or after the values.
fn stated_unit(shape: &TableShape, column: usize) -> Option<TimeUnit> {
    let written = || shape.sample(column).find_map(|field| shape.number(field)?.unit);
    shape.header.get(column).and_then(|name| header::unit(name)).or_else(written)
}

pub(super) fn of_round_trips(
    shape: &TableShape,
    column: usize,
    hints: &TraceHints,
) -> Result<TimeUnit> {
    match hints.rtt_unit.or(stated_unit(shape, column)) {
        Some(unit) => Ok(unit),
        None => usage(format!(
            "the round trips in {}, such as {}, have no unit; add {RTT_UNIT} s, ms, us or ns",
            shape.name(column),
            shape.sample(column).next().unwrap_or("none")
        )),
    }
}

pub(super) fn of_times(
    shape: &TableShape,
    columns: &Columns,
    column: usize,
    hints: &TraceHints,
) -> Result<TimeNotation> {
    if has_dates(shape, column) {
        return Ok(TimeNotation::Dates);
    }
    let name = shape.name(column);
    let first_peer = columns.peer_of(&shape.rows[0]);
    let rows = shape.rows.iter().filter(|row| columns.peer_of(row) == first_peer);
    let values: Vec<_> =
        rows.filter_map(|row| Some(shape.number(row.get(column)?)?.value())).collect();
    let Some(&first) = values.first() else {
        return usage(format!(
            "{name} holds no times, but the like of '{}'. Write them as numbers or as 2026-01-31 \
             23:59:59.25, or give another {TIME_COLUMN}",
            shape.sample(column).next().unwrap_or("")
        ));
    };
    let count =
        |is_such: fn(&[f64]) -> bool| values.windows(2).filter(|pair| is_such(pair)).count();
    let (falls, rises) = (count(|pair| pair[1] < pair[0]), count(|pair| pair[1] > pair[0]));
    let is_erratic = values.len() >= 10 && 10 * falls.min(rises) >= 3 * (falls + rises);
    if is_erratic && unix_unit(first).is_none() && hints.time_column.is_none() {
        let column = column + 1;
        return usage(format!(
            "{name} does not keep rising, as times do. If it holds round trips, add {RTT_COLUMN} \
             {column}; if times, {TIME_COLUMN} {column}"
        ));
    }
    let sorted: Sorted = values.into_iter().collect();
    let since_1970 = unix_unit(sorted.median().unwrap_or(first));
    let notation = |unit| match since_1970 {
        Some(shown) if shown == unit => TimeNotation::Unix(unit),
        _ => TimeNotation::Relative(unit),
    };
    if let Some(unit) = hints.time_unit.or(stated_unit(shape, column)) {
        return Ok(notation(unit));
    }
    let steps = sorted.values().windows(2).map(|pair| pair[1] - pair[0]);
    let step = steps.filter(|&step| step > 0.0).collect::<Sorted>().median();
    let interval_ms = |unit: TimeUnit| Some(step? * unit.nanos as f64 / 1e6);
    let is_likely =
        |unit: &TimeUnit| interval_ms(*unit).is_none_or(|ms| LIKELY_INTERVAL_MS.contains(&ms));
    let likely: Vec<_> = TimeUnit::ALL.into_iter().filter(is_likely).collect();
    if let Some(unit) = since_1970.filter(|unit| likely.contains(unit) || likely.is_empty()) {
        return Ok(notation(unit));
    } else if let [only] = likely[..] {
        return Ok(notation(only));
    }
    let meaning = |&unit: &TimeUnit| {
        Some(format!(" With {}, heartbeats are {} apart.", unit.name, duration(interval_ms(unit)?)))
    };
    let meanings: String = likely.iter().filter_map(meaning).collect();
    usage(format!("the times in {name} have no unit.{meanings} Add {TIME_UNIT} s, ms, us or ns"))
}
