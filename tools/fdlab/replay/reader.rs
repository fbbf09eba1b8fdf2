//! Reads a detector's log into a `Recording`.

use super::holes::{self, DropReport, SkippedAcks};
use super::injected::{self, FaultSpan};
use super::recording::{AckArrival, Recording, Segment};
use fdlab_model::node_settings::NodeSettings;
use fdlab_model::number::{counted, duration};
use fdlab_model::record::{LogRecord, Moment, extra_of, read_log, timing_in_extra};
use kvnode_detector::eventlog::name;
use kvnode_support::os::clock::{MS, Nanos, US};
use kvnode_values::stall::Stall;
use kvnode_values::timing::Timing;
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
    dropped_lines: u64,
}

/// What the reader remembers of the segment that it is still adding to.
struct OpenSegment {
    origin: Moment,
    first_seq: Option<f64>,
    last_ack: Moment,
    last_ack_seq: Option<f64>,
    last_ping: Option<LoggedPing>,
    pings_since_ack: u64,
    /// It has declared a death since its last ping.
    declared: bool,
}

/// When a ping was sent, and its number if the log gives one.
struct LoggedPing {
    at: Moment,
    seq: Option<f64>,
}

/// `fallback` is the timing to assume for lines that state none. Without a `peer`, it takes the first.
pub fn read(
    log: &Path,
    fallback: Option<Timing>,
    peer: Option<&str>,
    notes: &mut Vec<String>,
) -> io::Result<Recording> {
    let mut reader =
        RecordingReader { faults: injected::read(log, notes)?, fallback, ..Default::default() };
    reader.peer_id = peer.map(String::from);
    notes.extend(read_log(log, |record, line| reader.take(record, line))?);
    let Recording { segments, holes, longest_round_trip_ms, .. } = &mut reader.recording;
    for segment in segments {
        segment.classify_gaps();
        holes.extend(holes::excuse(segment));
        if segment.round_trip.is_none() {
            *longest_round_trip_ms =
                longest_round_trip_ms.max(segment.longest_hold() as f64 / MS as f64);
        }
    }
    if reader.dropped_lines > 0 {
        notes.push(format!("{}: {}", log.display(), describe_holes(reader.dropped_lines, holes)));
    }
    if reader.recording.logged_crashes > 0 {
        notes.push(format!(
            "{}: {} deaths were declared on crash evidence. They are taken to be true, so the \
             silence after each is no mistake; the detection times are those of a silent death",
            log.display(),
            reader.recording.logged_crashes
        ));
    }
    if let Some(peer) = reader.peer_id.filter(|_| reader.other_peers && peer.is_none()) {
        notes.push(format!(
            "{}: it has several peers; only {peer} is replayed, unless --peer names another",
            log.display()
        ));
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

fn describe_holes(dropped_lines: u64, holes: &[Nanos]) -> String {
    let shown = |span: Nanos| duration(span as f64 / MS as f64);
    let dropped = format!("the logger dropped {}", counted(dropped_lines, "line"));
    match holes.iter().max() {
        None => format!("{dropped}, which explains no gap between acks, so none is excused"),
        Some(&longest) => format!(
            "{dropped}, which excuses {} between acks: {} in all, and {} at most. Every other gap counts",
            counted(holes.len(), "gap"),
            shown(holes.iter().sum()),
            shown(longest)
        ),
    }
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
                self.recording.add_check_mode(settings.check_mode());
                let longest_ms = self.recording.check_interval_ms.get_or_insert(0.0);
                *longest_ms = longest_ms.max(settings.check_interval_ms());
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
            name::DECLARED_DEAD => {
                segment.deaths.push(now);
                segment.crashes.extend(extra.cause.is_crash().then_some(now));
            }
            name::OBSERVER_STALLED => {
                let stalled = (extra.stalled_us.0.unwrap_or(0.0) * US as f64) as Nanos;
                segment.stalls.push(Stall { from: now.saturating_sub(stalled), until: now });
                let stalled_ms = stalled.min(now) as f64 / MS as f64;
                if !self
                    .faults
                    .iter()
                    .any(|fault| fault.overlaps(at.wall_ms - stalled_ms, at.wall_ms))
                {
                    self.recording.longest_stall_ms =
                        self.recording.longest_stall_ms.max(stalled_ms);
                }
            }
            name::LOG_DROPPED => {
                let lines = extra.timing.0.or(extra.count.0).unwrap_or(0.0) as u64;
                self.dropped_lines = self.dropped_lines.saturating_add(lines);
                segment.drop_reports.push(DropReport { at: now, lines });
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
        open.pings_since_ack += 1;
        let declared = std::mem::take(&mut open.declared);
        let Some(LoggedPing { at: last_at, seq: last_seq }) =
            open.last_ping.replace(LoggedPing { at, seq })
        else {
            return;
        };
        let long_ms = segment.timing.timeout_ms.max(segment.timing.interval_ms * 5).to_f64();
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
            pings_since_ack: 0,
            declared: false,
        };
        let open = self.open.get_or_insert(fresh);
        let since_ms = open.last_ack.wall_ms - timing.interval_ms.to_f64();
        let excused = self.faults.iter().any(|fault| fault.overlaps(since_ms, at.wall_ms));
        let now = since(at, open.origin);
        let by_number = seq.zip(open.first_seq).map(|(seq, first)| seq - first);
        let slot =
            by_number.unwrap_or((now as f64 / (timing.interval_ms.nanos()) as f64).round()) as u32;
        let pings = std::mem::take(&mut open.pings_since_ack);
        let last_ping = open.last_ping.as_ref().map(|ping| ping.at);
        open.last_ack = at;
        open.last_ack_seq = seq;
        let round_trip_us = record.extra().rtt_us.0.or(last_ping.map(|ping| at.us_since(ping)));
        // The cap keeps a damaged figure from overflowing a sum.
        let round_trip_ms = round_trip_us.map(|us| us.clamp(0.0, 1e12) / 1000.0);
        if let Some(segment) = segments.last_mut() {
            let at = now.max(segment.arrivals.last().map_or(0, |last| last.at));
            let slots =
                segment.arrivals.last().map_or(0, |last| u64::from(slot.saturating_sub(last.slot)));
            let acks_missing = slots.saturating_sub(1);
            let pings_missing = last_ping.map(|_| acks_missing.saturating_sub(pings));
            // A full queue drops pings and acks alike, so a run of logged pings shows that it had room.
            let had_room = pings_missing.is_some_and(|missing| 2 * (missing + 1) < acks_missing);
            if acks_missing > 0 && !had_room {
                segment.skips.push(SkippedAcks {
                    arrival: segment.arrivals.len(),
                    lines: acks_missing + pings_missing.unwrap_or(0),
                });
            }
            segment.arrivals.push(AckArrival {
                at,
                slot,
                numbered: by_number.is_some(),
                excused,
                round_trip_ms: round_trip_ms.map(|ms| ms as f32),
                ..Default::default()
            });
            let round_trip = record.extra().rtt_us.0.map(|us| (us.min(1e12) * US as f64) as Nanos);
            segment.round_trip = segment.round_trip.into_iter().chain(round_trip).min();
        }
        // The acks of a backlog are as late as the injected fault was long.
        let round_trip_ms = round_trip_ms.unwrap_or(0.0);
        if !self.faults.iter().any(|fault| fault.overlaps(at.wall_ms - round_trip_ms, at.wall_ms)) {
            self.recording.longest_round_trip_ms =
                self.recording.longest_round_trip_ms.max(round_trip_ms);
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
