//! The detector: one task keeps the link, another checks.

use crate::clock::{self, MS, US};
use crate::config::Config;
use crate::log::{Event, Log};
use crate::timer::{Ticker, Timer};
use crate::wire::{Message, read_line};
use serde_json::json;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

/// Round trips are known for this many recent pings.
const RECENT: usize = 256;

struct Detector {
    config: &'static Config,
    log: Log,
    last_ack: AtomicU64,
    last_seq: AtomicU64,
    sent: [AtomicU64; RECENT],
}

pub fn spawn(config: &'static Config, peer: &'static str, log: Log) -> io::Result<()> {
    let (last_ack, sent) = (clock::now().into(), std::array::from_fn(|_| 0.into()));
    let detector = Arc::new(Detector { config, log, last_ack, last_seq: 0.into(), sent });
    let (ticks, alarm) = (Timer::new(config.timerfd)?, Timer::new(config.timerfd)?);
    let link = tokio::spawn(detector.clone().keep_link(peer));
    tokio::spawn(async move {
        detector.check(ticks, alarm).await;
        link.abort();
    });
    Ok(())
}

impl Detector {
    async fn keep_link(self: Arc<Self>, peer: &str) {
        // The same pace of retries as kvnode, so that both have the same other wakes.
        let pause = Duration::from_millis((self.config.hb_interval_ms / 2).clamp(5, 500));
        let mut reported = String::new();
        loop {
            if let Err(error) = self.use_connection(peer).await
                && error.to_string() != reported
            {
                reported = error.to_string();
                let event = Event::peer("peer_disconnected", clock::now(), [None; 2]);
                self.log.send(event.details(json!({ "error": reported })));
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn use_connection(&self, peer: &str) -> io::Result<()> {
        let stream = TcpStream::connect(peer).await?;
        stream.set_nodelay(true)?;
        let (reading, writing) = stream.into_split();
        tokio::try_join!(self.ping(writing), self.read_acks(reading)).map(drop)
    }

    async fn ping(&self, mut stream: OwnedWriteHalf) -> io::Result<()> {
        let mut ticker = Ticker::new(
            Timer::new(self.config.timerfd)?,
            clock::now(),
            self.config.hb_interval_ms * MS,
        );
        let mut line = Vec::new();
        loop {
            let (due, now) = ticker.tick().await;
            let seq = self.last_seq.fetch_add(1, SeqCst) + 1;
            let event = Event::peer(
                "hb_ping_sent",
                now,
                [Some(("seq", seq)), Some(("wake_late_us", (now - due) / US))],
            );
            self.sent[seq as usize % RECENT].store(now, SeqCst);
            let ping = Message::HeartbeatPing { seq: Some(seq), ts_ms: Some((now / MS) as i64) };
            stream.write_all(ping.encode(&mut line)).await?;
            self.log.send(event);
        }
    }

    async fn read_acks(&self, stream: OwnedReadHalf) -> io::Result<()> {
        let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
        while read_line(&mut stream, &mut line).await? {
            let now = clock::now();
            if let Ok(Message::HeartbeatAck { seq, .. }) = serde_json::from_slice(&line) {
                self.last_ack.store(now, SeqCst);
                let seq = seq.unwrap_or(self.last_seq.load(SeqCst));
                let round_trip = now.saturating_sub(self.sent[seq as usize % RECENT].load(SeqCst));
                self.log.send(Event::peer(
                    "hb_ack_recv",
                    now,
                    [Some(("seq", seq)), Some(("rtt_us", round_trip / US))],
                ));
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    /// Returns once it has declared.
    async fn check(&self, ticks: Timer, alarm: Timer) {
        let Config { check_interval_ms, hb_timeout_ms, deadline_mode, spin_us, .. } = *self.config;
        let phase = RandomState::new().hash_one(0) % (check_interval_ms * MS);
        let mut ticker = Ticker::new(ticks, clock::now() + phase, check_interval_ms * MS);
        let deadline = || self.last_ack.load(SeqCst) + hb_timeout_ms * MS;
        // A wheel tick can come 2 ms late, so one that close to the deadline is left out.
        let margin = if self.config.timerfd { 0 } else { 2 * MS };
        loop {
            let target = deadline();
            let wake = target.saturating_sub(spin_us * US);
            let (planned, now) = if deadline_mode && wake <= ticker.due + margin {
                alarm.sleep_until(wake).await;
                while clock::now() < target {
                    std::hint::spin_loop();
                }
                (target, clock::now())
            } else {
                ticker.tick().await
            };
            if let Some(overshoot) = now.checked_sub(deadline()) {
                let numbers = [
                    Some(("overshoot_us", overshoot / US)),
                    Some(("wake_late_us", (now - planned) / US)),
                ];
                return self.log.send(Event::peer("declared_dead", now, numbers));
            }
        }
    }
}
