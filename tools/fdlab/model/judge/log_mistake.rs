//! Names the likely mistake in a detector's log that fdlab cannot use.

use crate::record::LogRecord;
use crate::text_file::TextFile;
use kvnode_detector::eventlog::name;
use kvnode_values::text::clip;
use std::collections::BTreeSet;
use std::path::Path;

const NEEDED_EVENTS: [&str; 3] = [name::PING_SENT, name::ACK_RECEIVED, name::DECLARED_DEAD];
const MAX_EVENT_NAMES: usize = 64;
/// How many letters a misspelled name may be off by.
const MAX_TYPOS: usize = 3;

/// What the lines of a log are like.
#[derive(Default)]
struct LogShape {
    records: usize,
    other_lines: usize,
    first_other_line: String,
    has_joined_records: bool,
    events: BTreeSet<String>,
    first_ts_ms: Option<f64>,
}

/// `now_ms` is the wall clock at about the time of the log. `None` if nothing stands out.
pub fn likely_mistake(log: &Path, now_ms: f64) -> Option<String> {
    let mut shape = LogShape::default();
    let take = |line: &str| {
        shape.take(line);
        Ok(())
    };
    TextFile::open(log).ok()?.exact_lines(take).ok()?;
    shape.mistake(now_ms)
}

impl LogShape {
    fn take(&mut self, line: &str) {
        let Ok(record) = LogRecord::parse(line) else {
            if self.other_lines == 0 {
                self.first_other_line = clip(line, 60).into();
            }
            self.other_lines += 1;
            self.has_joined_records |= line.contains("}{") || line.contains("}\\n{");
            return;
        };
        self.records += 1;
        self.first_ts_ms = self.first_ts_ms.or(record.ts_ms.0);
        if self.events.len() < MAX_EVENT_NAMES && !record.event.0.is_empty() {
            self.events.insert(clip(&record.event.0, 60).into());
        }
    }

    fn mistake(&self, now_ms: f64) -> Option<String> {
        if self.has_joined_records {
            Some("A's log has several records on one line; end each with a newline".into())
        } else if self.records == 0 {
            (self.other_lines > 0).then(|| self.not_json())
        } else if self.events.is_empty() {
            Some("no line of A's log has an \"event\"".into())
        } else {
            self.wrong_clock(now_ms).or_else(|| self.misspelled_event())
        }
    }

    fn not_json(&self) -> String {
        let Self { other_lines, first_other_line, .. } = self;
        let hint = if first_other_line.starts_with("{'") {
            "JSON needs double quotes, so use a JSON library"
        } else {
            "write one JSON object a line"
        };
        format!(
            "A's log has {other_lines} lines that are not JSON, like {first_other_line}; {hint}"
        )
    }

    fn wrong_clock(&self, now_ms: f64) -> Option<String> {
        let Some(ts_ms) = self.first_ts_ms else {
            return Some("no line of A's log has a \"ts_ms\"".into());
        };
        let is_in = |per_ms: f64| (0.9..1.1).contains(&(ts_ms / per_ms / now_ms));
        let units = [(0.001, "seconds"), (1e3, "microseconds"), (1e6, "nanoseconds")];
        let found = match units.into_iter().find(|&(per_ms, _)| is_in(per_ms)) {
            _ if is_in(1.0) => return None,
            Some((_, unit)) => format!("is in {unit}"),
            None => "is not the time of day".into(),
        };
        Some(format!("ts_ms in A's log {found}; it must be milliseconds since 1970"))
    }

    fn misspelled_event(&self) -> Option<String> {
        let others = || self.events.iter().filter(|event| !NEEDED_EVENTS.contains(&event.as_str()));
        let mut missing = NEEDED_EVENTS.into_iter().filter(|&needed| !self.events.contains(needed));
        missing.find_map(|needed| {
            let is_like = |event: &&String| {
                let event = event.to_lowercase();
                event.starts_with(&needed[..needed.len() - 2]) || typos(&event, needed) <= MAX_TYPOS
            };
            let logged = others().find(is_like)?;
            Some(format!("A's log has \"{logged}\" and no \"{needed}\"; is it misspelled?"))
        })
    }
}

/// The fewest letters to add, drop or change (the Levenshtein distance).
fn typos(written: &str, meant: &str) -> usize {
    let mut costs: Vec<usize> = (0..=meant.len()).collect();
    for letter in written.bytes() {
        let mut diagonal = costs[0];
        costs[0] += 1;
        for (place, wanted) in meant.bytes().enumerate() {
            let changed = diagonal + usize::from(letter != wanted);
            diagonal = costs[place + 1];
            costs[place + 1] = changed.min(diagonal + 1).min(costs[place] + 1);
        }
    }
    costs[meant.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mistake(log: &str) -> Option<String> {
        let mut shape = LogShape::default();
        log.lines().for_each(|line| shape.take(line));
        shape.mistake(1.7e12)
    }

    fn line(ts_ms: f64, event: &str) -> String {
        format!("{{\"ts_ms\":{ts_ms},\"event\":\"{event}\"}}\n")
    }

    #[test]
    fn each_common_mistake_is_named() {
        let ping = line(1.7e12, "hb_ping_sent");
        for (log, named) in [
            ("ping sent\n".repeat(28), "28 lines that are not JSON, like ping sent"),
            (ping.replace('"', "'"), "double quotes"),
            (ping.trim().repeat(3), "newline"),
            (ping.replace("event", "type"), "an \"event\""),
            (ping.replace("ts_ms", "time"), "a \"ts_ms\""),
            (line(1.7e9, "hb_ping_sent"), "is in seconds"),
            (line(1.7e15, "hb_ping_sent"), "is in microseconds"),
            (line(5000.0, "hb_ping_sent"), "not the time of day"),
            (line(1.7e12, "hb_ack_received"), "\"hb_ack_received\" and no \"hb_ack_recv\""),
            (line(1.7e12, "DECLARE-DEAD"), "and no \"declared_dead\""),
        ] {
            let said = mistake(&log).unwrap_or_default();
            assert!(said.contains(named), "{log}: {said}");
        }
    }

    #[test]
    fn a_sound_log_that_lacks_a_verdict_has_no_mistake() {
        let events = ["node_start", "hb_ping_sent", "hb_ack_recv", "declared_alive"];
        let log = events.map(|event| line(1.7e12, event)).concat();
        assert_eq!(
            [mistake(&log), mistake(&format!("starting\n{log}")), mistake("")],
            [None, None, None]
        );
    }
}
