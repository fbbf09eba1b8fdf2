//! The JSON that `irtt client -o` writes.

use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{LATEST_TIME, LONGEST_ROUND_TRIP_MS, Recorder, Reply, Run, Trace};
use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed};
use serde::Deserialize;
use std::path::Path;

/// The parts of the file that are read.
#[derive(Default, Deserialize)]
#[serde(default)]
struct IrttFile {
    config: IrttConfig,
    round_trips: Option<Vec<RoundTrip>>,
}

/// How the client was run.
#[derive(Default, Deserialize)]
#[serde(default)]
struct IrttConfig {
    remote_address: String,
}

/// A packet, with its reply unless it was lost.
#[derive(Deserialize)]
#[serde(from = "Packet")]
struct RoundTrip(Option<Reply>);

/// One entry of `round_trips`.
#[derive(Deserialize)]
struct Packet {
    seqno: u32,
    timestamps: Timestamps,
}

/// The server's are on another clock, and are not read.
#[derive(Deserialize)]
struct Timestamps {
    client: ClientTimes,
}

/// `receive` is empty for a lost packet.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ClientTimes {
    send: Clocks,
    receive: Clocks,
}

/// Nanoseconds.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Clocks {
    monotonic: Option<i64>,
    wall: Option<i64>,
}

impl From<Packet> for RoundTrip {
    fn from(packet: Packet) -> Self {
        let ClientTimes { send, receive } = packet.timestamps.client;
        let times = send.monotonic.zip(receive.monotonic).or(send.wall.zip(receive.wall));
        let reply = |(sent, arrived): (i64, i64)| {
            let ms = (arrived.saturating_sub(sent) as f64 / 1e6).clamp(0.0, LONGEST_ROUND_TRIP_MS);
            let arrived = arrived.clamp(0, LATEST_TIME);
            Reply { arrived, seq: Some(packet.seqno), round_trip_ms: Some(ms as f32) }
        };
        Self(times.map(reply))
    }
}

pub(super) fn read(path: &Path, hints: &TraceHints) -> Result<Trace> {
    let file: IrttFile = TextFile::open(path)
        .and_then(TextFile::json)
        .context(format!("{}, as irtt's JSON", path.display()))?;
    let Some(packets) = file.round_trips.filter(|packets| !packets.is_empty()) else {
        return failed(format!(
            "{} has a summary, but no round_trips. An average cannot show how long the gaps were",
            path.display()
        ));
    };
    let address = &file.config.remote_address;
    let mut peers = PeerFilter::new(hints.peer.as_deref());
    if let Some((host, _)) = address.rsplit_once(':') {
        peers.keeps(address, &[host.trim_matches(['[', ']'])]);
    }
    let mut run = Run::with_times();
    for packet in packets {
        match packet.0 {
            Some(reply) => run.add_reply(reply),
            None => run.add_losses(1, None),
        }
    }
    let peer = peers.finish(path)?;
    Ok(Trace { format: "irtt's JSON".into(), peer, recorder: Recorder::STEADY, runs: vec![run] })
}
