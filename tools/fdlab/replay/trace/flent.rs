//! The pings in one of flent's data files.

use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{Recorder, Reply, Run, SECOND, Trace, from_seconds, round_trip_ms};
use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed};
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::Path;

/// How flent's tests name their series of round trips.
const PING_SERIES: &str = "Ping (ms)";

/// The parts of the file that are read. Its `results` are interpolated across gaps.
#[derive(Deserialize)]
struct FlentFile {
    metadata: Metadata,
    #[serde(default)]
    raw_values: BTreeMap<String, Vec<Point>>,
}

/// How the test was run, in seconds. Its pings last for one of the two lengths.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "SCREAMING_SNAKE_CASE")]
struct Metadata {
    step_size: Option<f64>,
    length: Option<f64>,
    total_length: Option<f64>,
}

/// One measurement. Those of netperf are averages, and have no number.
#[derive(Deserialize)]
struct Point {
    t: Option<f64>,
    seq: Option<f64>,
    /// Missing for a packet that irtt lost.
    #[serde(default)]
    val: Value,
}

pub(super) fn read(path: &Path, hints: &TraceHints) -> Result<Trace> {
    let file = TextFile::open(path).and_then(TextFile::json);
    let FlentFile { metadata, mut raw_values } =
        file.context(format!("{}, as flent's JSON", path.display()))?;
    raw_values.retain(|name, points| {
        name.starts_with(PING_SERIES) && points.iter().any(|point| point.seq.is_some())
    });
    if raw_values.is_empty() {
        return failed(format!(
            "{} is flent's, but its raw_values have no '{PING_SERIES}' series of single packets",
            path.display()
        ));
    }
    let mut peers = PeerFilter::new(hints.peer.as_deref());
    raw_values.retain(|name, _| peers.keeps(name, &[name[PING_SERIES.len()..].trim()]));
    let peer = peers.finish(path)?;
    let mut run = Run::with_times();
    for point in raw_values.into_values().flatten() {
        let at = point.t.and_then(from_seconds);
        match at.zip(point.val.as_f64()) {
            Some((arrived, ms)) => run.add_reply(Reply {
                arrived,
                seq: point.seq.map(|seq| seq as u32),
                round_trip_ms: round_trip_ms(ms),
            }),
            None => run.add_losses(1, at),
        }
    }
    metadata.count_unlisted_losses(&mut run);
    Ok(Trace { format: "flent's JSON".into(), peer, recorder: Recorder::STEADY, runs: vec![run] })
}

impl Metadata {
    /// Only replies are kept of ping and fping, and ping ends at the first error.
    fn count_unlisted_losses(&self, run: &mut Run) -> Option<()> {
        let (first, last) = run.replies.first().zip(run.replies.last())?;
        let step_s = self.step_size.filter(|&step| step > 0.0)?;
        let before = u64::from(first.seq?.saturating_sub(1));
        let covered_s =
            (last.arrived - first.sent()) as f64 / SECOND as f64 + before as f64 * step_s;
        run.lost_before.count = run.lost_before.count.max(before);
        // A tool takes a moment to start, and sends its last ping a step before the end.
        let slack_s = 1.0 + step_s;
        let lengths = [self.length, self.total_length].into_iter().flatten();
        let missing_s = lengths.map(|length| length - covered_s).find(|&s| s > -slack_s)?;
        let after = (missing_s > slack_s).then(|| (missing_s / step_s) as u64)?;
        run.lost_after.count = run.lost_after.count.max(after);
        Some(())
    }
}
