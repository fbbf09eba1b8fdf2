//! Decides which column is which, by the flags and else by the header. It asks where it is in doubt.

use super::header::{self, Role};
use super::numbers;
use super::shape::TableShape;
use super::units::is_absolute_time;
use crate::trace::date::is_day;
use crate::trace::flags::{
    LOST_IF, PEER_COLUMN, RTT_COLUMN, SEQ_COLUMN, TIME_COLUMN, TIME_IS, TimeIs, TraceHints,
};
use fdlab_model::number::listed;
use kvnode_support::cli::{Flag, Result, failed, usage};

/// The places of the columns that are read, counted from 0.
pub(super) struct Columns {
    pub time: Option<usize>,
    /// If the date has a column of its own.
    pub date: Option<usize>,
    pub time_is: TimeIs,
    pub round_trip: Option<usize>,
    pub seq: Option<usize>,
    /// Together they name a peer, as a source and a destination do.
    pub peer: Vec<usize>,
    pub loss_mark: Option<LossMark>,
}

/// What marks a row as a lost ping.
pub(super) struct LossMark {
    pub column: usize,
    value: String,
    /// It is every value but these, which have commas between them.
    pub is_negated: bool,
}

impl LossMark {
    pub(super) fn marks(&self, field: &str, shape: &TableShape) -> bool {
        let number = shape.number(field);
        let is_equal = |value: &str| {
            field.eq_ignore_ascii_case(value)
                || (number.is_some() && number == numbers::parse(value, '.'))
        };
        if self.is_negated { !self.value.split(',').any(is_equal) } else { is_equal(&self.value) }
    }
}

/// A table, and what each of its columns is by its name. Those that a flag has taken are nothing.
struct ColumnChooser<'a> {
    shape: &'a TableShape,
    roles: Vec<Option<Role>>,
}

impl ColumnChooser<'_> {
    fn overview(&self) -> String {
        let describe = |column: usize| {
            let example = self.shape.sample(column).next().unwrap_or("empty");
            let name = self.shape.header.get(column).map_or(String::new(), |it| format!(" {it}"));
            format!("{}{name} ({example})", column + 1)
        };
        let all: Vec<_> = (0..self.shape.width.min(20)).map(describe).collect();
        format!("Its columns are {}", listed(&all))
    }

    /// `None` if the flag is not given, and no column if it says `none`.
    fn given(&mut self, flag: Flag, value: &Option<String>) -> Result<Option<Vec<usize>>> {
        let Some(value) = value else { return Ok(None) };
        let find = |name: &str| {
            let named = self.shape.header.iter().position(|it| it.eq_ignore_ascii_case(name));
            let numbered =
                name.parse::<usize>().ok().filter(|n| (1..=self.shape.width).contains(n));
            named.or(numbered.map(|number| number - 1))
        };
        let columns: Option<Vec<_>> =
            find(value).map(|column| vec![column]).or_else(|| value.split(',').map(find).collect());
        match columns {
            Some(columns) => {
                columns.iter().for_each(|&column| self.roles[column] = None);
                Ok(Some(columns))
            }
            None if value == "none" => Ok(Some(vec![])),
            None => usage(format!("{flag} '{value}' is no column. {}", self.overview())),
        }
    }

    fn with_role(&self, role: Role) -> Vec<usize> {
        (0..self.roles.len()).filter(|&column| self.roles[column] == Some(role)).collect()
    }

    fn at_most_one(&self, flag: Flag, columns: Vec<usize>) -> Result<Option<usize>> {
        if columns.len() > 1 {
            let names: Vec<_> = columns.iter().map(|&column| self.shape.name(column)).collect();
            return usage(format!("choose among {} with {flag}", listed(&names)));
        }
        Ok(columns.first().copied())
    }

    /// Arrivals are best, since they are what a detector sees.
    fn times(&self, wanted: Option<TimeIs>) -> Vec<usize> {
        let roles =
            [wanted.or(Some(TimeIs::Received)), None, Some(TimeIs::Sent), Some(TimeIs::Received)];
        let named = roles.map(|time_is| self.with_role(Role::Time(time_is)));
        let nameless: Vec<_> =
            (0..self.shape.width).filter(|&it| self.roles[it].is_none()).collect();
        // A name can mislead, as `rx_bytes` does, so what is plainly a time comes first.
        let plain = named.iter().chain([&nameless]).map(|columns| {
            columns.iter().copied().filter(|&column| is_absolute_time(self.shape, column)).collect()
        });
        let alone = (self.shape.width == 1).then(|| nameless.clone());
        plain
            .chain(named.clone())
            .chain(alone)
            .find(|columns| !columns.is_empty())
            .unwrap_or_default()
    }

    fn loss_mark(&mut self, given: Option<&str>) -> Result<Option<LossMark>> {
        let text = match given {
            Some("none") => return Ok(None),
            Some(text) => text,
            None => return Ok(self.success_column()),
        };
        let Some((name, value)) = text.rsplit_once('=') else {
            return usage(format!(
                "{LOST_IF} '{text}': expected COLUMN=VALUE, COLUMN!=VALUE or none"
            ));
        };
        let (name, is_negated) = name.strip_suffix('!').map_or((name, false), |name| (name, true));
        let roles = self.roles.clone();
        let column = self.given(LOST_IF, &Some(name.into()))?.and_then(|mut columns| columns.pop());
        // A round trip can be its own mark.
        if column.is_some_and(|column| roles[column] == Some(Role::RoundTrip)) {
            self.roles = roles;
        }
        Ok(column.map(|column| LossMark { column, value: value.into(), is_negated }))
    }

    /// One such as the `probe_success` of Prometheus' blackbox exporter.
    fn success_column(&self) -> Option<LossMark> {
        let [column] = self.with_role(Role::Success)[..] else { return None };
        let mark = |value: &str, is_negated| LossMark { column, value: value.into(), is_negated };
        let fits = |[good, bad]: &[&str; 2]| {
            let is_either =
                |field| [good, bad].iter().any(|it| mark(it, false).marks(field, self.shape));
            self.shape.sample(column).all(is_either)
        };
        [["1", "0"], ["true", "false"]].into_iter().find(fits).map(|[good, _]| mark(good, true))
    }
}

impl Columns {
    pub(super) fn choose(shape: &TableShape, hints: &TraceHints) -> Result<Self> {
        let role_of = |column: usize| {
            let role = header::roles(shape.header.get(column)?).next()?;
            (role != Role::RoundTrip || !is_absolute_time(shape, column)).then_some(role)
        };
        let mut chooser = ColumnChooser { shape, roles: (0..shape.width).map(role_of).collect() };
        let time = chooser.given(TIME_COLUMN, &hints.time_column)?;
        let round_trip = chooser.given(RTT_COLUMN, &hints.rtt_column)?;
        let seq = chooser.given(SEQ_COLUMN, &hints.seq_column)?;
        let peer = chooser.given(PEER_COLUMN, &hints.peer_column)?;
        let loss_mark = chooser.loss_mark(hints.lost_if.as_deref())?;
        let has_flags = [&time, &round_trip, &seq, &peer].iter().any(|given| given.is_some());

        let round_trip = round_trip.unwrap_or(chooser.with_role(Role::RoundTrip));
        let mut round_trip = chooser.at_most_one(RTT_COLUMN, round_trip)?;
        let summaries = chooser.with_role(Role::Summary);
        if let Some(&column) = summaries.first().filter(|_| round_trip.is_none() && !has_flags) {
            return failed(format!(
                "{} sums up many packets, and cannot show how long the gaps were. A trace needs a row \
                 for each packet; if this has, give {TIME_COLUMN}",
                shape.name(column)
            ));
        }
        let seq = chooser.at_most_one(SEQ_COLUMN, seq.unwrap_or(chooser.with_role(Role::Seq)))?;
        let is_free = |column: &usize| ![round_trip, seq].contains(&Some(*column));
        let time =
            time.unwrap_or(chooser.times(hints.time_is).into_iter().filter(is_free).collect());
        let time = chooser.at_most_one(TIME_COLUMN, time)?;
        let peer = peer.unwrap_or(chooser.with_role(Role::Peer));

        let is_date = |&column: &usize| shape.sample(column).next().is_some_and(is_day);
        let has_clock_only = |&column: &usize| {
            shape
                .sample(column)
                .next()
                .is_some_and(|field| field.find(':').is_some_and(|at| at <= 2))
        };
        let date = time.filter(has_clock_only).and_then(|_| (0..shape.width).find(is_date));

        let is_unknown = |&column: &usize| {
            ![time, date, round_trip, seq, loss_mark.as_ref().map(|mark| mark.column)]
                .contains(&Some(column))
                && !peer.contains(&column)
                && shape.sample(column).next().is_some()
        };
        let unknown: Vec<_> = (0..shape.width).filter(is_unknown).collect();
        let needs_round_trip = hints.time_is == Some(TimeIs::Sent) || hints.rtt_unit.is_some();
        if let ([only], None, true) = (&unknown[..], round_trip, needs_round_trip && time.is_some())
        {
            round_trip = Some(*only);
        } else if time.or(round_trip).is_none()
            || (shape.header.is_empty() && !has_flags && !unknown.is_empty())
        {
            return usage(format!(
                "say what its columns are, with {TIME_COLUMN} and any of {RTT_COLUMN}, {SEQ_COLUMN} and \
                 {PEER_COLUMN}. {}",
                chooser.overview()
            ));
        }
        let named = time.and_then(role_of).and_then(|role| match role {
            Role::Time(time_is) => time_is,
            _ => None,
        });
        let time_is = match (time, hints.time_is.or(named), round_trip) {
            (None, ..) => TimeIs::Sent,
            (Some(time), None, Some(_)) => {
                return usage(format!(
                    "{} could be when each ping was sent or when its reply came, which gives other gaps; \
                     add {TIME_IS} sent or {TIME_IS} received",
                    shape.name(time)
                ));
            }
            (Some(time), Some(TimeIs::Sent), None) => {
                return usage(format!(
                    "{} is when pings were sent, which does not show when replies came; give {RTT_COLUMN}. {}",
                    shape.name(time),
                    chooser.overview()
                ));
            }
            (Some(_), time_is, _) => time_is.unwrap_or(TimeIs::Received),
        };
        Ok(Self { time, date, time_is, round_trip, seq, peer, loss_mark })
    }

    pub(super) fn reads(&self, column: usize) -> bool {
        [self.time, self.date, self.round_trip, self.seq].contains(&Some(column))
            || self.peer.contains(&column)
    }

    pub(super) fn peer_of(&self, fields: &[String]) -> String {
        let parts: Vec<_> =
            self.peer.iter().filter_map(|&column| Some(&**fields.get(column)?)).collect();
        parts.join(",")
    }
}
