//! Reads a detector's log into a `Recording`.

use super::gap::GapKind;
use super::injected::{self, FaultSpan};
use super::recording::{AckArrival, Recording, Segment};
use crate::model::node_settings::NodeSettings;
use crate::model::record::{LogRecord, Moment, extra_of, read_log, timing_in_extra};
use kvnode::internal::base::timing::Timing;
use kvnode::internal::detect::Stall;
use kvnode::internal::eventlog::name;
use kvnode::internal::os::clock::{MS, Nanos, US};
use std::io;
use std::path::Path;

const PEER_CONNECTED: &str = "peer_connected";

/// Builds a `Recording` from a log, line by line.
#[derive(Default)]
struct RecordingReader {
    recording: Recording,
    faults: Vec<FaultSpan>,
    /// The interval and timeout to assume when lines have none.
    fallback: Option<Timing>,
    /// Those of the latest `node_start`, for a log that states them only there.
    started_with: Option<Timing>,
    run_id: String,
    peer_id: Option<String>,
    other_peers: bool,
    /// The log marks its own starts, so none needs guessing.
    marks_starts: bool,
    open: Option<OpenSegment>,
    round_trip_sum_us: f64,
    round_trips: u64,
    /// Pauses in the pings that were taken for restarts.
    guessed_restarts: u64,
}

/// What the reader remembers of the segment that it is still adding to.
struct OpenSegment {
    origin: Moment,
    first_seq: Option<f64>,
    last_ack: Moment,
    last_ack_seq: Option<f64>,
    last_ping: Option<LoggedPing>,
    /// The log has dropped lines since the last ack.
    hole: bool,
    /// It has declared a death since its last ping.
    declared: bool,
}

/// When a ping was sent, and its number if the log gives one.
struct LoggedPing {
    at: Moment,
    seq: Option<f64>,
}

/// `fallback` is the timing to assume for lines that state none.
pub(crate) fn read(
    log: &Path,
    fallback: Option<Timing>,
    notes: &mut Vec<String>,
) -> io::Result<Recording> {
    let mut reader =
        RecordingReader { faults: injected::read(log, notes)?, fallback, ..Default::default() };
    notes.extend(read_log(log, |record, line| reader.take(record, line))?);
    reader.recording.segments.iter_mut().for_each(Segment::classify_gaps);
    if reader.recording.logged_crashes > 0 {
        notes.push(format!(
            "{}: {} deaths were declared on crash evidence. They are taken to be true, so the \
             silence after each is no mistake; the detection times are those of a silent death",
            log.display(),
            reader.recording.logged_crashes
        ));
    }
    if let Some(peer) = reader.peer_id.filter(|_| reader.other_peers) {
        notes.push(format!("{}: it has several peers; only {peer} is replayed", log.display()));
    }
    if reader.guessed_restarts > 0 {
        notes.push(format!(
            "{}: {} long pauses in the pings are taken for restarts of the detector, not mistakes; \
             log seq or node_start to tell them apart",
            log.display(),
            reader.guessed_restarts
        ));
    }

    reader.recording.one_way_ms =
        reader.round_trip_sum_us / reader.round_trips.max(1) as f64 / 2000.0;
    Ok(reader.recording)
}

impl RecordingReader {
    fn take(&mut self, record: &LogRecord, line: &str) -> Result<(), String> {
        let at = record.moment()?;
        let extra = record.extra();
        let event = &*record.event.0;
        let heartbeat = matches!(event, name::PING_SENT | name::ACK_RECEIVED | name::DECLARED_DEAD);
        if heartbeat
            && *self.peer_id.get_or_insert_with(|| record.peer_id.0.to_string()) != record.peer_id.0
        {
            self.other_peers = true;
            return Ok(());
        }
        self.marks_starts |= event == name::NODE_START;
        if event == name::NODE_START || (heartbeat && self.run_id != record.run_id.0) {
            self.open = None;
            record.run_id.0.as_ref().clone_into(&mut self.run_id);
        }
        match event {
            name::ACK_RECEIVED => self.ack(record, at)?,
            name::PING_SENT => self.ping(at, extra.seq.0),
            name::NODE_START => {
                self.started_with = record.timing().or_else(|| timing_in_extra(line));
                let settings = extra_of(line).map(NodeSettings::read).unwrap_or_default();
                self.recording.lacks_redial |= !settings.redials();
            }
            name::DECLARED_DEAD => {
                self.recording.logged_deaths += 1;
                self.recording.logged_crashes += u64::from(extra.cause.is_crash());
                let since_ms = self.open.as_ref().map_or(at.wall_ms, |open| open.last_ack.wall_ms);
                self.recording.ends_dead = !extra.cause.is_crash()
                    && !self.faults.iter().any(|fault| fault.until_ms >= since_ms);
                if let Some(open) = &mut self.open {
                    open.declared = true;
                }
            }
            _ => {}
        }
        let Some((open, segment)) = self.open.as_mut().zip(self.recording.segments.last_mut())
        else {
            return Ok(());
        };
        let now = since(at, open.origin);
        segment.end = segment.end.max(now);
        match event {
            PEER_CONNECTED if self.peer_id.as_deref() == Some(&record.peer_id.0) => {
                segment.reconnections.push(now);
            }
            name::DECLARED_DEAD if extra.cause.is_crash() => segment.crashes.push(now),
            name::OBSERVER_STALLED => {
                let stalled = (extra.stalled_us.0.unwrap_or(0.0) * US as f64) as Nanos;
                segment.stalls.push(Stall { from: now.saturating_sub(stalled), until: now });
            }
            name::LOG_DROPPED if extra.timing.0 != Some(0.0) => {
                // The report comes with the first events after the hole, so it may lie on either
                // side: excuse the longest recent silence as well as the present one.
                open.hole = true;
                let recent =
                    segment.arrivals.len().saturating_sub(4096).max(1)..segment.arrivals.len();
                if let Some(after) =
                    recent.max_by_key(|&i| segment.arrivals[i].at - segment.arrivals[i - 1].at)
                {
                    segment.arrivals[after].excused = true;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// A log without `node_start` shows a restart only by its pings starting over.
    fn ping(&mut self, at: Moment, seq: Option<f64>) {
        let Some((open, segment)) = self.open.as_mut().zip(self.recording.segments.last()) else {
            return;
        };
        let declared = std::mem::take(&mut open.declared);
        let Some(LoggedPing { at: last_at, seq: last_seq }) =
            open.last_ping.replace(LoggedPing { at, seq })
        else {
            return;
        };
        let long_ms = segment.timing.timeout_ms.max(5 * segment.timing.interval_ms) as f64;
        let restarted = match last_seq.zip(seq) {
            Some((last, seq)) => seq < last,
            // A pinger that waits for each ack pauses in an outage too, but its checker runs on.
            None => at.us_since(last_at) / 1000.0 > long_ms && !declared,
        };
        if restarted && !self.marks_starts {
            self.guessed_restarts += u64::from(last_seq.zip(seq).is_none());
            self.open = None;
        }
    }

    fn ack(&mut self, record: &LogRecord, at: Moment) -> Result<(), String> {
        let timing = record
            .timing()
            .or(self.started_with)
            .or(self.fallback)
            .ok_or("no hb_interval_ms and hb_timeout_ms; give both as flags")?;
        let seq = record.extra().seq.0;
        self.recording.ends_dead = false;
        let segments = &mut self.recording.segments;
        let continues = self.open.as_ref().zip(segments.last()).is_some_and(|(open, segment)| {
            segment.timing == timing
                && at.us_since(open.last_ack) >= 0.0
                && (self.marks_starts
                    || seq.zip(open.last_ack_seq).is_none_or(|(seq, last)| seq >= last))
        });
        if !continues {
            segments.push(Segment { timing, ..Default::default() });
            self.open = None;
        }
        let fresh = OpenSegment {
            origin: at,
            first_seq: seq,
            last_ack: at,
            last_ack_seq: seq,
            last_ping: None,
            hole: false,
            declared: false,
        };
        let open = self.open.get_or_insert(fresh);
        let since_ms = open.last_ack.wall_ms - timing.interval_ms as f64;
        let injected = self
            .faults
            .iter()
            .any(|fault| fault.from_ms <= at.wall_ms && fault.until_ms >= since_ms);
        let now = since(at, open.origin);
        let counted = seq.zip(open.first_seq).map(|(seq, first)| seq - first);
        let slot =
            counted.unwrap_or((now as f64 / (timing.interval_ms * MS) as f64).round()) as u32;
        let excused = std::mem::take(&mut open.hole) || injected;
        open.last_ack = at;
        open.last_ack_seq = seq;
        if let Some(segment) = segments.last_mut() {
            let at = now.max(segment.arrivals.last().map_or(0, |last| last.at));
            segment.arrivals.push(AckArrival {
                at,
                slot,
                numbered: counted.is_some(),
                excused,
                gap: GapKind::Ordinary,
            });
            // The cap keeps a damaged figure from overflowing a sum.
            let round_trip = record.extra().rtt_us.0.map(|us| (us.min(1e12) * US as f64) as Nanos);
            segment.round_trip = segment.round_trip.into_iter().chain(round_trip).min();
        }
        if let Some(us) = record.extra().rtt_us.0.filter(|_| !excused) {
            self.round_trip_sum_us += us.max(0.0);
            self.round_trips += 1;
        }
        Ok(())
    }
}

/// Capped at a century, so that adding a timeout cannot overflow.
fn since(at: Moment, origin: Moment) -> Nanos {
    (at.us_since(origin) * US as f64).min(3e18) as Nanos
}
