//! Joins the runs of all traces into one `Recording`, with the silences at and between their ends.

use super::flags::{PEER_COLUMN, SEQ_COLUMN, TraceHints};
use super::numbering::ASLEEP;
use super::pace::Pace;
use super::reply::{SECOND, Trace};
use super::timeline::{LONGEST_SEGMENT, Tally, Timeline};
use crate::recording::{AckArrival, Recording, Segment, Transport};
use fdlab_model::number::{counted, decimals, duration};
use fdlab_model::stats::Sorted;
use kvnode_support::cli::{Result, failed, usage};
use kvnode_support::os::clock::{MS, Nanos};

/// Runs that usually follow each other sooner than this are a loop, which never meant to stop.
const LOOP_PAUSE: f64 = 60e9;

/// A trace, and the name of its file.
pub struct NamedTrace {
    pub name: String,
    pub trace: Trace,
}

/// Traces as heartbeats, and a line on how each was understood.
pub struct Understood {
    pub recording: Recording,
    pub readings: Vec<String>,
}

fn shown(nanos: f64) -> String {
    duration(nanos / MS as f64)
}

/// Losses at the end of one file and at the start of the next are taken for one outage. The time
/// between the files is no gap.
pub fn understand(
    traces: Vec<NamedTrace>,
    hints: &TraceHints,
    notes: &mut Vec<String>,
) -> Result<Understood> {
    let paces: Vec<_> =
        traces.iter().map(|it| Pace::of(&it.trace, &it.name, hints)).collect::<Result<_>>()?;
    let replies = || traces.iter().flat_map(|it| it.trace.replies());
    let usual_pace = paces.iter().flatten().next().copied().filter(|_| replies().count() > 1);
    let Some(usual_pace) = usual_pace else {
        let NamedTrace { name, trace } = &traces[0];
        let replies = match trace.replies().count() {
            0 => "no reply",
            _ => "too few replies to show an interval",
        };
        return failed(format!("{name} is read as {}, and has {replies}", trace.format));
    };
    let round_trips_ms = || replies().filter_map(|reply| reply.round_trip_ms).map(f64::from);
    let mut recording = Recording {
        one_way_ms: round_trips_ms().sum::<f64>() / replies().count() as f64 / 2.0,
        longest_round_trip_ms: round_trips_ms().fold(0.0, f64::max),
        ..Default::default()
    };
    let mut joiner = Joiner::default();
    let mut readings = Vec::new();
    for (NamedTrace { name, trace }, pace) in traces.into_iter().zip(paces) {
        let Trace { format, peer, recorder, runs } = trace;
        let pace = pace.unwrap_or(usual_pace);
        let mut tally = Tally::default();
        let mut timelines: Vec<_> =
            runs.into_iter().map(|run| Timeline::of(&run, pace, recorder, &mut tally)).collect();
        let repeats = tally.restarts + tally.duplicates;
        if recorder.transport == Transport::Unknown
            && tally.replies >= 20
            && 5 * repeats > tally.replies
        {
            return usage(format!(
                "{name}: its heartbeats keep repeating or starting again. If it mixes several peers, \
                 give {PEER_COLUMN}; if its numbers are something else, {SEQ_COLUMN} none"
            ));
        }
        count_time_between_lost_runs(&mut timelines);
        count_time_between_runs(&mut timelines, pace, &mut tally);
        let length = |run: &Timeline| {
            run.silence_before
                + run.silence_after
                + run.segments.iter().map(|it| it.end as f64).sum::<f64>()
        };
        readings.push(format!(
            "{name} is read as {format}: {} heartbeats{} in {}, {} ms apart{}, and {} missing.",
            tally.replies,
            peer.map_or(String::new(), |peer| format!(" from {peer}")),
            shown(timelines.iter().map(length).sum()),
            decimals(pace.interval / MS as f64, 1),
            pace.source,
            tally.missing,
        ));
        notes.extend(doubts(&timelines, pace, &tally).map(|text| format!("{name}: {text}")));
        recording.transport = recording.transport.max(recorder.transport);
        timelines.into_iter().for_each(|timeline| joiner.add(timeline));
    }
    joiner.end_silence();
    recording.segments = joiner.segments;
    for segment in recording.segments.iter().filter(|segment| segment.round_trip.is_none()) {
        let hold_ms = segment.longest_hold() as f64 / MS as f64;
        recording.longest_round_trip_ms = recording.longest_round_trip_ms.max(hold_ms);
    }
    Ok(Understood { recording, readings })
}

/// Two runs in a row without a reply are one outage, however long the recorder waited between them.
fn count_time_between_lost_runs(runs: &mut [Timeline]) {
    for index in 1..runs.len() {
        if let Some((before, now)) = runs[index - 1].lost_until.zip(runs[index].lost_until) {
            runs[index].silence_before = runs[index].silence_before.max(now - before);
        }
    }
}

/// The time between two runs with replies that no lost ping accounts for.
struct Pause {
    /// The run before it.
    after_run: usize,
    length: f64,
    has_losses: bool,
    /// Every run until the next reply ended in a summary.
    is_proven: bool,
}

fn pauses(runs: &[Timeline], interval: f64) -> Vec<Pause> {
    let answered: Vec<_> = (0..runs.len()).filter(|&run| !runs[run].segments.is_empty()).collect();
    let pause = |pair: &[usize]| {
        let (before, after) = (&runs[pair[0]], &runs[pair[1]]);
        let later = &runs[pair[0] + 1..=pair[1]];
        if later.iter().any(|run| run.follows_other_peer) {
            return None;
        }
        let lost = before.silence_after + later.iter().map(|run| run.silence_before).sum::<f64>();
        Some(Pause {
            after_run: pair[0],
            length: (after.answered?[0] - before.answered?[1] - lost - interval).max(0.0),
            has_losses: lost > 0.0,
            is_proven: runs[pair[0]..pair[1]].iter().all(|run| run.has_stopped),
        })
    };
    answered.windows(2).filter_map(pause).collect()
}

/// A run's summary proves a pause. In a loop it proves only the usual one, since a ping that finds no
/// route ends without a word in the file.
fn count_time_between_runs(runs: &mut [Timeline], pace: Pace, tally: &mut Tally) {
    let pauses = pauses(runs, pace.interval);
    let lengths: Sorted = pauses.iter().map(|pause| pause.length).collect();
    let Some(&usual) = lengths.values().get(pauses.len().saturating_sub(1) / 2) else { return };
    for Pause { after_run, length, has_losses, is_proven } in pauses {
        let counted = match is_proven {
            false => length,
            true if usual < LOOP_PAUSE => (length - usual).max(0.0),
            true => 0.0,
        };
        // Starting a program takes an uneven time.
        let is_notable = counted > pace.interval.max(SECOND as f64) + pace.resolution;
        if has_losses || is_notable {
            runs[after_run].silence_after += counted;
        }
        tally.unexplained.extend(
            (is_notable && !(has_losses && is_proven && counted < LOOP_PAUSE)).then_some(counted),
        );
    }
}

/// The segments so far, and the silence since their last reply.
#[derive(Default)]
struct Joiner {
    segments: Vec<Segment>,
    silence: f64,
}

impl Joiner {
    fn add(&mut self, mut run: Timeline) {
        self.silence += run.silence_before;
        let Some(first) = run.segments.first_mut() else { return };
        if self.segments.is_empty() && self.silence > 0.0 {
            first.begin_with_silence(self.take_silence());
        }
        self.end_silence();
        self.segments.append(&mut run.segments);
        self.silence = run.silence_after;
    }

    fn take_silence(&mut self) -> Nanos {
        std::mem::take(&mut self.silence).min(LONGEST_SEGMENT / 4.0) as Nanos
    }

    fn end_silence(&mut self) {
        let silence = self.take_silence();
        if let Some(last) = self.segments.last_mut().filter(|_| silence > 0) {
            last.end_with_silence(silence);
        }
    }
}

fn doubts(runs: &[Timeline], pace: Pace, tally: &Tally) -> impl Iterator<Item = String> {
    let is_an_hour = |segment: &Segment| {
        let miss = |pair: &[AckArrival]| (pair[1].at - pair[0].at).abs_diff(3600 * SECOND as u64);
        segment.arrivals.windows(2).any(|pair| (miss(pair) as f64) < 2.0 * pace.interval.min(1e9))
    };
    let last_reply = runs.iter().rposition(|run| !run.segments.is_empty());
    let later = &runs[last_reply.map_or(0, |run| run + 1)..];
    let final_silence = last_reply.map_or(0.0, |run| runs[run].silence_after)
        + later.iter().map(|run| run.silence_before).sum::<f64>();
    let ending = if last_reply.is_some() { "ends in lost pings" } else { "has no reply" };
    let doubts = [
        (final_silence > 0.0 || last_reply.is_none()).then(|| {
            format!(
                "it {ending}, which counts as a gap of {}. The outage may have lasted longer",
                shown(final_silence + pace.interval)
            )
        }),
        tally.unexplained.iter().copied().reduce(f64::max).map(|longest| {
            format!(
                "in {} the recorder starts again after a silence, of up to {}, which counts as a gap. If \
                 nothing was being recorded then, split the file there",
                counted(tally.unexplained.len() as u64, "place"),
                shown(longest)
            )
        }),
        (tally.sleeps > 0).then(|| {
            format!(
                "in {} its numbers show that no ping was sent for over {}, so that is no gap",
                counted(tally.sleeps, "place"),
                shown(ASLEEP)
            )
        }),
        (tally.stretched > 0).then(|| {
            format!(
                "it has no times, and ping sends more slowly in some outages, so the length of {} is \
                 taken at its worst. With a time on each line, as from ping -D, it may come out shorter",
                counted(tally.stretched, "gap")
            )
        }),
        (pace.resolution > 0.0 && pace.interval < 5e9)
            .then(|| "its times are whole seconds, so any gap may be out by one".into()),
        (runs.iter().flat_map(|run| &run.segments).any(is_an_hour)).then(|| {
            "one gap is just an hour long. If that is a change to summer time, record in UTC".into()
        }),
    ];
    doubts.into_iter().flatten()
}
