//! The results of a RIPE Atlas ping measurement, as one JSON array or as one a line.

use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{Recorder, Reply, Run, Trace, from_seconds, round_trip_ms};
use fdlab_model::number::counted;
use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_values::text::clip;
use serde::Deserialize;
use std::path::Path;

/// One probe's few pings at one time.
#[derive(Deserialize)]
struct Measurement {
    #[serde(rename = "type")]
    kind: Option<String>,
    prb_id: u64,
    timestamp: f64,
    #[serde(alias = "addr")]
    dst_addr: Option<String>,
    dst_name: Option<String>,
    #[serde(default)]
    result: Packets,
}

/// Other kinds of measurement have an object here.
#[derive(Deserialize)]
#[serde(untagged)]
enum Packets {
    List(Vec<Packet>),
    Other(serde::de::IgnoredAny),
}

impl Default for Packets {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

/// It has no round trip if it was lost, or could not be sent.
#[derive(Deserialize)]
struct Packet {
    rtt: Option<f64>,
}

pub(super) fn read(
    path: &Path,
    is_array: bool,
    hints: &TraceHints,
    notes: &mut Vec<String>,
) -> Result<Trace> {
    let mut peers = PeerFilter::new(hints.peer.as_deref());
    let mut pings = Vec::new();
    let mut unread = Vec::new();
    let mut take = |it: Measurement| {
        // A name can have several addresses, and none while it cannot be looked up.
        let target = it.dst_name.as_ref().or(it.dst_addr.as_ref()).map_or("", String::as_str);
        let probe = it.prb_id.to_string();
        let names = [&*probe, target, it.dst_addr.as_deref().unwrap_or("")];
        match (it.kind.as_deref().unwrap_or("ping"), it.result, from_seconds(it.timestamp)) {
            ("ping", Packets::List(packets), Some(sent)) => {
                // A heartbeat is one packet, with no second try.
                let ms = packets.first().and_then(|packet| round_trip_ms(packet.rtt?));
                pings.extend(
                    peers.keeps(&format!("{probe},{target}"), &names).then_some((sent, ms)),
                );
            }
            (kind, ..) => {
                unread.push(format!("type '{}' and timestamp {}", clip(kind, 20), it.timestamp))
            }
        }
    };
    let as_atlas = || format!("{}, as RIPE Atlas's JSON", path.display());
    let file = TextFile::open(path).context(as_atlas())?;
    if is_array {
        file.json::<Vec<Measurement>>().context(as_atlas())?.into_iter().for_each(take);
    } else {
        let each =
            |line: &str| serde_json::from_str(line).map(&mut take).map_err(|it| it.to_string());
        notes.extend(file.exact_lines(each).context(as_atlas())?);
    }
    if let Some(first) = unread.first() {
        let text = format!(
            "{}: skipped {} with no pings at a time in seconds; the first has {first}",
            as_atlas(),
            counted(unread.len() as u64, "result")
        );
        if pings.is_empty() {
            return failed(text);
        }
        notes.push(text);
    }
    pings.sort_by_key(|&(sent, _)| sent);
    let mut run = Run::with_times();
    for (sent, round_trip_ms) in pings {
        let reply = Reply { arrived: sent, seq: None, round_trip_ms };
        match round_trip_ms {
            Some(_) => run.add_reply(Reply { arrived: sent + reply.round_trip(), ..reply }),
            None => run.add_losses(1, Some(sent)),
        }
    }
    Ok(Trace {
        format: "RIPE Atlas's JSON, by the first packet of each result".into(),
        peer: peers.finish(path)?,
        recorder: Recorder::STEADY,
        runs: vec![run],
    })
}
