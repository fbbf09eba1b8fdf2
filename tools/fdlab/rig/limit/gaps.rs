//! The gaps between the acks in a detector's log.

use crate::inject::injector::on_our_clock;
use fdlab_model::record::{LogRecord, Moment};
use kvnode_detector::eventlog::name;
use kvnode_support::os::clock::{MS, Nanos, Stamp};
use std::collections::VecDeque;
use std::ops::Range;

/// A node reports the lines that it has dropped within this time of the hole that they leave.
const AROUND_DROPS: Nanos = 1500 * MS;
/// An ack is matched with one of this many pings before it.
const REMEMBERED_PINGS: usize = 4096;

/// The time from one ack to the next. A silence that no ack ended is a gap of at least its length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Gap {
    /// On our monotonic clock.
    pub from: Nanos,
    pub length_us: f64,
    /// From the ping of the first ack to the next ping, if the log shows both.
    pub between_pings_us: Option<f64>,
    /// From that ping to the second ack.
    pub round_trip_us: Option<f64>,
}

impl Gap {
    pub(super) fn until(&self) -> Nanos {
        self.from + (self.length_us * 1000.0) as Nanos
    }
}

/// A line about a heartbeat.
#[derive(Clone, Copy)]
struct Heartbeat {
    at: Moment,
    seq: Option<f64>,
    /// Of an ack, if that is known.
    round_trip_us: Option<f64>,
}

/// Takes a log's lines in order. Only what begins within the window counts.
pub(super) struct GapReader {
    window: Range<Nanos>,
    /// Any one reading of both of our clocks.
    now: Stamp,
    /// Those not yet answered.
    pings: VecDeque<Heartbeat>,
    last_ack: Option<Heartbeat>,
    /// The last sign that the detector was waiting for an ack.
    waited_until: Option<Moment>,
    gaps: Vec<Gap>,
    drops: Vec<Nanos>,
    pub deaths: usize,
    /// Whether any ack had its time only in whole milliseconds.
    pub is_coarse: bool,
}

impl GapReader {
    pub(super) fn new(window: Range<Nanos>, now: Stamp) -> Self {
        Self {
            window,
            now,
            pings: VecDeque::new(),
            last_ack: None,
            waited_until: None,
            gaps: Vec::new(),
            drops: Vec::new(),
            deaths: 0,
            is_coarse: false,
        }
    }

    pub(super) fn take(&mut self, record: &LogRecord) {
        let Ok(at) = record.moment() else { return };
        let extra = record.extra();
        let line = Heartbeat { at, seq: extra.seq.0, round_trip_us: extra.rtt_us.0 };
        match &*record.event.0 {
            name::PING_SENT => {
                if self.pings.len() == REMEMBERED_PINGS {
                    self.pings.pop_front();
                }
                self.pings.push_back(line);
                self.waited_until = Some(at);
            }
            name::ACK_RECEIVED => self.take_ack(line),
            name::DECLARED_DEAD => {
                self.deaths += usize::from(self.silence_in_window().is_some());
                self.waited_until = Some(at);
            }
            name::LOG_DROPPED if extra.timing.0 != Some(0.0) => {
                self.drops.push(on_our_clock(at, self.now));
            }
            _ => {}
        }
    }

    fn take_ack(&mut self, mut ack: Heartbeat) {
        let last_seq = self.last_ack.and_then(|last| last.seq);
        let owed = self.pings.iter().find(|ping| ping.seq > last_seq).copied();
        // Acks come in order, so one without a number answers the oldest ping.
        let answered = self.pings.iter().position(|ping| ack.seq.is_none() || ping.seq == ack.seq);
        let ping = answered.and_then(|place| self.pings.drain(..=place).next_back());
        ack.round_trip_us = ack.round_trip_us.or(ping.map(|ping| ack.at.us_since(ping.at)));
        self.is_coarse |= ack.at.mono_us.is_none();
        if let Some((from, last)) = self.silence_in_window() {
            let length_us = ack.at.us_since(last.at).max(0.0);
            // A fresh connection's ack answers a later ping. The wait began with the first that was owed one.
            let passed_over = owed.filter(|ping| ping.seq < ack.seq);
            let round_trip_us =
                passed_over.map(|ping| ack.at.us_since(ping.at)).or(ack.round_trip_us);
            let round_trips = last.round_trip_us.zip(round_trip_us);
            let between_pings_us = round_trips.map(|(first, second)| length_us - (second - first));
            self.gaps.push(Gap { from, length_us, between_pings_us, round_trip_us });
        }
        (self.last_ack, self.waited_until) = (Some(ack), None);
    }

    /// When the present silence began, and with which ack.
    fn silence_in_window(&self) -> Option<(Nanos, Heartbeat)> {
        let ack = self.last_ack?;
        Some((on_our_clock(ack.at, self.now), ack)).filter(|(from, _)| self.window.contains(from))
    }

    pub(super) fn has_acks(&self) -> bool {
        self.last_ack.is_some()
    }

    /// Without those that may be holes in the log. The last silence counts if it is longer than `usual_us`.
    pub(super) fn finish(mut self, usual_us: f64) -> Vec<Gap> {
        if let Some(((from, ack), until)) = self.silence_in_window().zip(self.waited_until) {
            let length_us = until.us_since(ack.at);
            let gap = Gap { from, length_us, between_pings_us: None, round_trip_us: None };
            self.gaps.extend((length_us > usual_us).then_some(gap));
        }
        let is_near = |gap: &Gap, drop: Nanos| gap.until().abs_diff(drop) < AROUND_DROPS;
        self.gaps.retain(|gap| !self.drops.iter().any(|&drop| is_near(gap, drop)));
        self.gaps
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::SECOND;

    /// Each line is an event and its time in ms, on a wall clock that equals the monotonic one.
    fn reader(lines: &[(&str, u64)]) -> GapReader {
        let mut reader =
            GapReader::new(100 * MS..10 * SECOND, Stamp { mono: 20 * SECOND, wall_ms: 20_000 });
        for (event, ms) in lines {
            reader.take(
                &LogRecord::parse(&format!(r#"{{"event":"{event}","ts_ms":{ms}}}"#)).unwrap(),
            );
        }
        reader
    }

    const PING: &str = name::PING_SENT;
    const ACK: &str = name::ACK_RECEIVED;
    const DEAD: &str = name::DECLARED_DEAD;

    #[test]
    fn a_gap_is_split_between_its_ping_and_its_ack_and_start_up_is_left_out() {
        let start = [(PING, 0), (ACK, 1), (DEAD, 50), (PING, 100), (ACK, 101)];
        let late_ping = [(PING, 130), (ACK, 131)];
        let late_ack = [(PING, 140), (PING, 150), (ACK, 156), (ACK, 157)];
        let found = reader(&[&start[..], &late_ping, &late_ack, &[(DEAD, 197)]].concat());
        assert!(found.deaths == 1 && found.is_coarse);
        let in_ms = |gap: &Gap| {
            [Some(gap.length_us), gap.between_pings_us, gap.round_trip_us]
                .map(|us| Some(us? as u64 / 1000))
        };
        let gaps: Vec<_> = found.finish(10_000.0).iter().map(in_ms).collect();
        let whole = [[30, 30, 1], [25, 10, 16], [1, 10, 7]].map(|gap| gap.map(Some));
        assert_eq!(gaps, [&whole[..], &[[Some(40), None, None]]].concat());
    }

    #[test]
    fn pings_that_a_fresh_connection_passes_over_were_not_late() {
        let mut found = reader(&[]);
        let lines = [(PING, 100, 1), (ACK, 101, 1), (PING, 110, 2), (PING, 900, 3), (ACK, 901, 3)];
        for (event, ms, seq) in lines {
            let line = format!(r#"{{"event":"{event}","ts_ms":{ms},"extra":{{"seq":{seq}}}}}"#);
            found.take(&LogRecord::parse(&line).unwrap());
        }
        let gap = found.finish(10_000.0)[0];
        assert_eq!([gap.between_pings_us, gap.round_trip_us], [Some(10_000.0), Some(791_000.0)]);
    }

    #[test]
    fn a_hole_in_the_log_is_no_gap() {
        let lines = [(ACK, 100), (ACK, 110), (name::LOG_DROPPED, 5000), (ACK, 5010)];
        let gaps = reader(&lines).finish(10_000.0);
        assert_eq!(gaps.iter().map(|gap| gap.length_us).collect::<Vec<_>>(), [10_000.0]);
    }
}
