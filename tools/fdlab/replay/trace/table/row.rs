//! Turns one row of a table into a reply.

use super::columns::Columns;
use super::shape::TableShape;
use super::units::{self, TimeNotation, UNIX_SECONDS};
use crate::trace::date::DateReader;
use crate::trace::flags::{TimeIs, TimeUnit, TraceHints};
use crate::trace::reply::{LATEST_TIME, LONGEST_ROUND_TRIP_MS, Reply};
use fdlab_model::number::listed;
use kvnode_support::cli;
use kvnode_values::text::clip;

/// A table whose columns and units are settled.
pub(super) struct RowReader<'a> {
    shape: &'a TableShape,
    pub columns: Columns,
    notation: Option<TimeNotation>,
    round_trip_unit: Option<TimeUnit>,
    pub dates: DateReader,
}

fn field(fields: &[String], column: usize) -> &str {
    fields.get(column).map_or("", String::as_str)
}

impl<'a> RowReader<'a> {
    pub(super) fn new(shape: &'a TableShape, hints: &TraceHints) -> cli::Result<Self> {
        let columns = Columns::choose(shape, hints)?;
        let notation = columns.time.map(|column| units::of_times(shape, &columns, column, hints));
        let unit = columns.round_trip.map(|column| units::of_round_trips(shape, column, hints));
        Ok(Self {
            shape,
            notation: notation.transpose()?,
            round_trip_unit: unit.transpose()?,
            columns,
            dates: DateReader::new(hints.date_order),
        })
    }

    pub(super) fn describe(&self) -> String {
        let Columns { time, time_is, round_trip, seq, peer, loss_mark, .. } = &self.columns;
        let name = |column: usize| self.shape.name(column);
        let times = time.zip(self.notation).map(|(column, notation)| {
            let what = if *time_is == TimeIs::Sent { "send times" } else { "arrivals" };
            let unit = match notation {
                TimeNotation::Dates => "dates",
                TimeNotation::Unix(unit) | TimeNotation::Relative(unit) => unit.name,
            };
            format!("{what} ({unit}) in {}", name(column))
        });
        let round_trips = (round_trip.zip(self.round_trip_unit))
            .map(|(column, unit)| format!("round trips ({}) in {}", unit.name, name(column)));
        let numbers = seq.map(|column| format!("numbers in {}", name(column)));
        let peers = peer.iter().map(|&column| format!("peers in {}", name(column)));
        let losses = loss_mark.as_ref().map(|mark| format!("losses in {}", name(mark.column)));
        let parts: Vec<_> =
            [times, round_trips, numbers, losses].into_iter().flatten().chain(peers).collect();
        format!("a table with {}", listed(&parts))
    }

    fn check_width(&self, fields: &[String]) -> Result<(), String> {
        let width = self.shape.width;
        let lacks_only_round_trip =
            fields.len() + 1 == width && self.columns.round_trip == Some(fields.len());
        let has_shifted =
            self.shape.hides_empty_fields() && fields.len() < width && !lacks_only_round_trip;
        if has_shifted || fields.iter().skip(width).any(|field| !field.is_empty()) {
            return Err(format!("it has {} fields, and the table {width}", fields.len()));
        }
        Ok(())
    }

    fn is_lost(&self, fields: &[String]) -> bool {
        let Columns { time, time_is, round_trip, loss_mark, .. } = &self.columns;
        let is_blank = |column| !field(fields, column).contains(|c: char| c.is_ascii_digit());
        let value = |column| Some(self.shape.number(field(fields, column))?.value());
        let has_arrivals = *time_is == TimeIs::Received;
        let is_unix = matches!(self.notation, Some(TimeNotation::Unix(_)));
        let no_arrival =
            |column| is_blank(column) || (is_unix && value(column).is_some_and(|it| it <= 0.0));
        // Beside an arrival, another negative delay is one between two clocks.
        let is_negative = |value: f64| value == -1.0 || (value < 0.0 && !has_arrivals);
        (has_arrivals && time.is_some_and(no_arrival))
            || round_trip
                .is_some_and(|column| is_blank(column) || value(column).is_some_and(is_negative))
            || loss_mark
                .as_ref()
                .is_some_and(|mark| mark.marks(field(fields, mark.column), self.shape))
    }

    fn time(&mut self, fields: &[String], column: usize, notation: TimeNotation) -> Option<i64> {
        let text = field(fields, column);
        let at = match (notation, self.columns.date) {
            (TimeNotation::Dates, Some(date)) => {
                self.dates.read(&format!("{} {text}", field(fields, date)))?
            }
            (TimeNotation::Dates, None) => self.dates.read(text)?,
            (TimeNotation::Unix(unit) | TimeNotation::Relative(unit), _) => {
                self.shape.number(text)?.nanos(unit)?
            }
        };
        match notation {
            TimeNotation::Unix(_) => UNIX_SECONDS.contains(&(at as f64 / 1e9)).then_some(at),
            _ => (-LATEST_TIME..=LATEST_TIME).contains(&at).then_some(at),
        }
    }

    /// The time in a row that is not taken for a reply, if it has one.
    pub(super) fn time_alone(&mut self, fields: &[String]) -> Option<i64> {
        let (column, notation) = self.columns.time.zip(self.notation)?;
        self.time(fields, column, notation).filter(|&at| at > 0)
    }

    /// `None` for a ping that got no reply.
    pub(super) fn reply(&mut self, fields: &[String]) -> Result<Option<Reply>, String> {
        self.check_width(fields)?;
        if self.is_lost(fields) {
            return Ok(None);
        }
        let shape = self.shape;
        let Columns { time, time_is, round_trip, seq, .. } = self.columns;
        let number = |column| shape.number(field(fields, column));
        let bad = |column: usize, what: &str| {
            format!("'{}' in {} is no {what}", clip(field(fields, column), 40), shape.name(column))
        };
        let mut reply = Reply { arrived: 0, seq: None, round_trip_ms: None };
        if let Some((column, unit)) = round_trip.zip(self.round_trip_unit) {
            let ms = number(column).and_then(|number| Some(number.nanos(unit)? as f64 / 1e6));
            let ms = ms
                .filter(|&ms| ms <= LONGEST_ROUND_TRIP_MS)
                .ok_or_else(|| bad(column, "round trip"))?;
            reply.round_trip_ms = Some(ms as f32).filter(|&ms| ms >= 0.0);
        }
        if let Some(column) = seq {
            let whole = number(column).and_then(|number| number.whole());
            reply.seq = Some(whole.ok_or_else(|| bad(column, "whole number"))? as u32);
        }
        if let Some((column, notation)) = time.zip(self.notation) {
            let at = self
                .time(fields, column, notation)
                .ok_or_else(|| bad(column, "time like the others"))?;
            reply.arrived = at + if time_is == TimeIs::Sent { reply.round_trip() } else { 0 };
        }
        Ok(Some(reply))
    }
}
