//! One line of a log in the common schema, read as leniently as is safe.

use super::lenient::{LenientCause, LenientNumber, LenientText, keep_null, plain_numbers};
use super::text_file::TextFile;
use kvnode_values::millis::{Millis, ms};
use kvnode_values::timing::{MIN_INTERVAL_MS, Timing};
use serde::{Deserialize, de};
use serde_json::Value;
use std::ops::RangeInclusive;
use std::path::Path;

/// An interval or a timeout outside this range is taken for damage.
pub(crate) const LOGGED_SPANS_MS: RangeInclusive<Millis> = MIN_INTERVAL_MS..=ms(1_000_000_000);

/// The fields of a log line that any analysis reads. All may be absent, and others are ignored.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct LogRecord<'a> {
    #[serde(borrow)]
    pub event: LenientText<'a>,
    #[serde(borrow)]
    pub run_id: LenientText<'a>,
    #[serde(borrow)]
    pub peer_id: LenientText<'a>,
    pub ts_ms: LenientNumber,
    pub hb_interval_ms: LenientNumber,
    pub hb_timeout_ms: LenientNumber,
    pub t_fail: LenientNumber,
    pub t_detect: LenientNumber,
    /// `Some` if the key is there at all: an injector that gave up writes a null.
    #[serde(deserialize_with = "keep_null")]
    pub detection_latency_ms: Option<LenientNumber>,
    pub detection_latency_us: LenientNumber,
    extra: Option<Extra>,
}

/// The fields that are read from a line's `extra`.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Extra {
    pub mono_us: LenientNumber,
    pub seq: LenientNumber,
    pub rtt_us: LenientNumber,
    pub overshoot_us: LenientNumber,
    pub wake_late_us: LenientNumber,
    pub stalled_us: LenientNumber,
    pub count: LenientNumber,
    pub timing: LenientNumber,
    pub cause: LenientCause,
}

/// A time from a log: always the wall clock, and the monotonic one if the writer gave it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    pub wall_ms: f64,
    pub mono_us: Option<f64>,
}

impl Moment {
    pub fn wall(wall_ms: f64) -> Self {
        Self { wall_ms, mono_us: None }
    }

    /// False if the two count their monotonic time from different origins, as when one is a
    /// process's uptime, or if the wall clock stepped between them.
    pub fn shares_origin(self, other: Self) -> bool {
        let drift = |us: f64| (us / 1000.0 - (self.wall_ms - other.wall_ms)).abs();
        self.exact_us_since(other).is_none_or(|us| drift(us) < 100.0)
    }

    /// Only when both moments are on the monotonic clock.
    pub fn exact_us_since(self, earlier: Self) -> Option<f64> {
        Some(self.mono_us? - earlier.mono_us?)
    }

    pub fn us_since(self, earlier: Self) -> f64 {
        self.exact_us_since(earlier).unwrap_or((self.wall_ms - earlier.wall_ms) * 1000.0)
    }
}

impl<'a> LogRecord<'a> {
    pub fn parse(line: &'a str) -> Result<Self, String> {
        if !line.starts_with('{') {
            return Err("not a JSON object; a log has one object a line".into());
        }
        serde_json::from_str(line).map_err(|error| {
            if !error.is_eof() {
                format!("bad JSON: {}", error.to_string().replace("line 1 ", ""))
            } else if line.len() == 1 {
                "the JSON is spread over lines; a log has one object a line".into()
            } else {
                "the line is cut short".into()
            }
        })
    }

    pub fn is(&self, event: &str) -> bool {
        self.event.0 == event
    }

    pub fn extra(&self) -> Extra {
        self.extra.unwrap_or_default()
    }

    pub fn moment(&self) -> Result<Moment, String> {
        let wall_ms = self.ts_ms.0.ok_or("no usable ts_ms")?;
        Ok(Moment { wall_ms, mono_us: self.extra().mono_us.0.filter(|&us| us >= 0.0) })
    }

    /// The interval and timeout, if the line has both.
    pub fn timing(&self) -> Option<Timing> {
        let span = |number: LenientNumber| {
            Millis::from_f64(number.0?).filter(|span| LOGGED_SPANS_MS.contains(span))
        };
        Some(Timing {
            interval_ms: span(self.hb_interval_ms)?,
            timeout_ms: span(self.hb_timeout_ms)?,
        })
    }
}

/// Calls `take` with each record of a log and its line. Returns notes on what was skipped.
pub fn read_log(
    path: &Path,
    mut take: impl FnMut(&LogRecord, &str) -> Result<(), String>,
) -> std::io::Result<Vec<String>> {
    TextFile::open(path)?.exact_lines(|line| match LogRecord::parse(line) {
        Ok(record) => take(&record, line),
        Err(why) => {
            // A writer that appends after a cut line leaves a good record glued to its end.
            let starts = line.rmatch_indices("{\"").take(4).map(|(at, _)| &line[at..]);
            let mut whole = starts.filter_map(|rest| Some((LogRecord::parse(rest).ok()?, rest)));
            match whole.find(|(record, _)| !record.event.0.is_empty()) {
                Some((record, rest)) => {
                    take(&record, rest).and(Err("the start of the line is damaged".into()))
                }
                None => Err(why),
            }
        }
    })
}

/// The interval and timeout, if the line's `extra` has both.
pub fn timing_in_extra(line: &str) -> Option<Timing> {
    LogRecord::parse(&extra_of::<Value>(line)?.to_string()).ok()?.timing()
}

/// The `extra` of a rare line, in whatever shape the caller wants.
pub fn extra_of<T: de::DeserializeOwned>(line: &str) -> Option<T> {
    /// A line, of which only `extra` is read.
    #[derive(Deserialize)]
    struct WithExtra<T> {
        extra: T,
    }
    let WithExtra::<Value> { mut extra } = serde_json::from_str(line).ok()?;
    T::deserialize(&extra).ok().or_else(|| {
        plain_numbers(&mut extra);
        T::deserialize(&extra).ok()
    })
}
