//! The JSON that `irtt client -o` writes.

use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{LATEST_TIME, LONGEST_ROUND_TRIP_MS, Reply, Run, Trace};
use crate::advise::recording::Transport;
use crate::model::text_file;
use kvnode::internal::base::cli::{Context, Result, failed};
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

pub(super) fn is_its_json(head: &[String]) -> bool {
    let has_its_keys =
        |line: &String| line.contains("\"irtt\"") || line.contains("\"round_trips\"");
    head.first().is_some_and(|line| line.starts_with('{')) && head.iter().any(has_its_keys)
}

pub(super) fn read(path: &Path, hints: &TraceHints) -> Result<Trace> {
    let file: IrttFile =
        text_file::json(path).context(format!("{}, as irtt's JSON", path.display()))?;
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
    let lost_at_end = packets.iter().rev().take_while(|packet| packet.0.is_none()).count() as u64;
    let replies = packets.into_iter().filter_map(|packet| packet.0).collect();
    Ok(Trace {
        format: "irtt's JSON".into(),
        peer: peers.finish(path)?,
        transport: Transport::Datagrams,
        runs: vec![Run { replies, has_times: true, ..Default::default() }],
        lost_at_end,
    })
}
