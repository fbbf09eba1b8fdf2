//! The detector: one future keeps the link, another checks.

use crate::clock::{self, MS, US};
use crate::config::Config;
use crate::inbox::{Ack, Inbox};
use crate::log::{ALIVE, DEAD, Event, Log};
use crate::runtime::{Link, Runtime, Sleep};
use crate::ticker::Ticker;
use crate::verdict::Verdict;
use crate::wire::{self, Message};
use futures_lite::future;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind::WouldBlock};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, Waker};

/// Round trips are known for this many recent pings.
const RECENT: usize = 256;
/// Reads in one turn of the reader: one for an ack, one to find the socket empty.
const READS_A_TURN: usize = 2;
/// Reads before a verdict, so that a peer that floods garbage is still declared.
const READS_BEFORE_VERDICT: usize = 256;
/// A tick this close to the alarm is left out: it would spend the thread's claim to the core.
const QUIET: u64 = MS;
/// The end of a spin makes no system call, which might run past the deadline.
const BARE_SPIN: u64 = 20 * US;

/// Watches one peer.
pub struct Detector {
    config: &'static Config,
    peer: &'static str,
    log: Log,
    /// Contended only on a threaded runtime, while an ack is read that the checker needs anyway.
    watch: Mutex<Watch>,
    last_seq: AtomicU64,
    sent: [AtomicU64; RECENT],
}

/// What the reader and the checker share.
struct Watch {
    verdict: Verdict,
    /// Present while connected.
    inbox: Option<Inbox>,
    /// The checker, while it waits for a dead peer to return.
    checker: Option<Waker>,
}

/// Closes the inbox when its connection ends or is cancelled.
struct Connected<'a>(&'a Detector);

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        self.0.watch().inbox = None;
    }
}

impl Detector {
    /// `None` for a monitored node.
    pub fn new(config: &'static Config, log: &Log) -> Option<Self> {
        let verdict = Verdict::new(clock::now(), config.hb_timeout_ms.nanos(), config.recover);
        Some(Self {
            config,
            peer: config.peer_addr.as_deref()?,
            log: log.clone(),
            watch: Mutex::new(Watch { verdict, inbox: None, checker: None }),
            last_seq: 0.into(),
            sent: std::array::from_fn(|_| 0.into()),
        })
    }

    /// The whole detector as one future, which polls the checker first. Ends only on an error.
    pub async fn run<R: Runtime>(config: &'static Config, log: &Log) -> io::Result<()> {
        if let Some(detector) = Self::new(config, log) {
            future::or(detector.check::<R>(), detector.keep_link::<R>()).await?;
        }
        future::pending().await
    }

    fn watch(&self) -> MutexGuard<'_, Watch> {
        self.watch.lock().expect("no task panics with the lock")
    }

    /// Connects, pings and reads acks. Ends only if it cannot have a timer.
    pub async fn keep_link<R: Runtime>(&self) -> io::Result<()> {
        let timer = R::timer(self.config)?;
        // The same pace of retries as kvnode, so that both have the same other wakes.
        let pause = (self.config.hb_interval_ms.nanos() / 2).clamp(5 * MS, 500 * MS);
        let mut reported = String::new();
        loop {
            if let Err(error) = self.use_connection::<R>(&timer).await
                && error.to_string() != reported
            {
                reported = error.to_string();
                let event = Event::peer("peer_disconnected", clock::now());
                self.log.send(event.details(json!({ "error": reported })));
            }
            timer.sleep_until(clock::now() + pause).await;
        }
    }

    async fn use_connection<R: Runtime>(&self, timer: &R::Timer) -> io::Result<()> {
        let link = R::connect(self.peer).await?;
        setsockopt(&link.socket(), sockopt::TcpNoDelay, &true)?;
        self.watch().inbox = Some(Inbox::new(link.socket(), self.config.kernel_ack_time)?);
        let _connected = Connected(self);
        future::or(self.read_acks(&link), self.ping(&link, timer)).await
    }

    async fn ping(&self, link: &impl Link, timer: &impl Sleep) -> io::Result<()> {
        let mut ticker = Ticker { due: clock::now(), period: self.config.hb_interval_ms.nanos() };
        let mut line = Vec::new();
        loop {
            let due = ticker.tick(timer).await;
            let now = clock::now();
            let seq = self.last_seq.fetch_add(1, SeqCst) + 1;
            let event = Event::peer("hb_ping_sent", now)
                .number("seq", seq)
                .number("wake_late_us", now.saturating_sub(due) / US);
            self.sent[seq as usize % RECENT].store(now, SeqCst);
            let ping = Message::HeartbeatPing { seq: Some(seq), ts_ms: Some((now / MS) as i64) };
            wire::encode(&ping, &mut line);
            link.send(&mut line).await?;
            self.log.send(event);
        }
    }

    async fn read_acks(&self, link: &impl Link) -> io::Result<()> {
        loop {
            match link.when_readable(|| self.read(&mut self.watch(), READS_A_TURN)).await {
                Err(error) if error.kind() != WouldBlock => return Err(error),
                _ => {}
            }
        }
    }

    /// Reads until the socket is empty, which gives `WouldBlock`, or `reads` times.
    fn read(&self, watch: &mut Watch, reads: usize) -> io::Result<()> {
        let Watch { verdict, inbox: Some(inbox), checker } = watch else { return Ok(()) };
        let mut on_ack = |Ack { seq, at }| {
            let revived = verdict.ack(at);
            let seq = seq.unwrap_or(self.last_seq.load(SeqCst));
            let round_trip = at.saturating_sub(self.sent[seq as usize % RECENT].load(SeqCst));
            let event = Event::peer("hb_ack_recv", at);
            self.log.send(event.number("seq", seq).number("rtt_us", round_trip / US));
            if revived {
                self.log.send(Event::peer(ALIVE, clock::now()));
                checker.take().into_iter().for_each(Waker::wake);
            }
        };
        let outcome = (0..reads).try_for_each(|_| inbox.read(&mut on_ack));
        // If it was the checker that met the error, the reader must learn of it too.
        if outcome.as_ref().is_err_and(|error| error.kind() != WouldBlock) {
            inbox.hang_up();
        }
        outcome
    }

    /// Returns once it has declared, or with `--recover` never.
    pub async fn check<R: Runtime>(&self) -> io::Result<()> {
        let Config { check_interval_ms, deadline_mode, spin_us, recover, .. } = *self.config;
        let timer = R::timer(self.config)?;
        let period = check_interval_ms.nanos();
        let phase = RandomState::new().hash_one(0) % period;
        let mut ticker = Ticker { due: clock::now() + phase, period };
        loop {
            let deadline = self.watch().verdict.deadline();
            let alarm = deadline.saturating_sub(spin_us * US);
            let planned = if deadline_mode && alarm <= ticker.due + timer.rounding().max(QUIET) {
                timer.sleep_until(alarm).await;
                self.spin_until(deadline);
                deadline
            } else {
                ticker.tick(&timer).await
            };
            if self.declare(planned) {
                if !recover {
                    return Ok(());
                }
                self.revival().await;
            }
        }
    }

    /// Ends early if an ack moves the deadline. It reads for the reader, whose thread it holds,
    /// which also warms the path of the last look at the socket.
    fn spin_until(&self, deadline: u64) {
        while clock::now() + BARE_SPIN < deadline {
            let mut watch = self.watch();
            let _ = self.read(&mut watch, 1);
            if watch.verdict.deadline() != deadline {
                return;
            }
        }
        while clock::now() < deadline {
            std::hint::spin_loop();
        }
    }

    /// Declares if the deadline has passed and no ack lies unread.
    fn declare(&self, planned: u64) -> bool {
        let mut watch = self.watch();
        let looked = clock::now();
        if looked < watch.verdict.deadline() {
            return false;
        }
        let _ = self.read(&mut watch, READS_BEFORE_VERDICT);
        // Judged as of before the read: the socket is known to be empty only up to then.
        if !watch.verdict.declare(looked) {
            return false;
        }
        let now = clock::now();
        let event = Event::peer(DEAD, now)
            .number("overshoot_us", (now - watch.verdict.deadline()) / US)
            .number("wake_late_us", now.saturating_sub(planned) / US);
        self.log.send(event);
        true
    }

    async fn revival(&self) {
        future::poll_fn(|context| {
            let mut watch = self.watch();
            if !watch.verdict.is_dead() {
                return Poll::Ready(());
            }
            watch.checker = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }
}
