//! How soon subscribers hear of a kill, and whether a crowd of them delays the verdict.

use super::measure::{millis, sleep};
use super::members::{BenchCluster, ClusterSystem};
use crate::results::BenchResults;
use fdlab_model::stats::Sorted;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, Nanos, SECOND, US};
use kvnode_support::os::socket;
use kvnode_support::scoped as threads;
use kvnode_values::rng::Rng;
use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt::Linger};
use serde_json::Value;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::Path;

const MEMBERS: usize = 5;
const KILLS: usize = 25;
const CROWDS: [usize; 2] = [1, 1000];

/// One stream of server-sent events.
struct Subscriber {
    stream: TcpStream,
    lines: Lines,
}

impl Subscriber {
    /// Returns once the member has answered.
    fn connect(member: SocketAddr) -> io::Result<Self> {
        let mut stream = TcpStream::connect(member)?;
        // A reset, so that the member finds it gone at the next event.
        setsockopt(&stream, Linger, &libc::linger { l_onoff: 1, l_linger: 0 })?;
        stream.write_all(b"GET /events?stream=1 HTTP/1.1\r\n\r\n")?;
        let mut lines = Lines::new(MAX_LINE);
        lines.fill(&mut stream)?;
        match lines.next_line() {
            Some(b"HTTP/1.1 200 OK") => Ok(Self { stream, lines }),
            other => Err(io::Error::other(String::from_utf8_lossy(other.unwrap_or_default()))),
        }
    }

    /// Reads once. If that brings a death, returns the milliseconds since the member's verdict.
    fn read(&mut self) -> io::Result<Option<f64>> {
        if self.lines.fill(&mut self.stream)? == 0 {
            return Err(io::Error::other("a stream ended"));
        }
        let arrived = clock::now();
        while let Some(line) = self.lines.next_line() {
            let event =
                line.strip_prefix(b"data: ").and_then(|json| serde_json::from_slice(json).ok());
            if let Some(death) = event.filter(|event: &Value| event["event"] == "declared_dead") {
                return Ok(death["mono_us"].as_u64().map(|verdict| millis(verdict * US, arrived)));
            }
        }
        Ok(None)
    }
}

/// The delay of each, which includes its turn in this one reader.
fn await_death(subscribers: &mut [Subscriber], until: Nanos) -> io::Result<Vec<f64>> {
    let mut delays = Vec::new();
    while delays.len() < subscribers.len() {
        let mut sockets: Vec<_> = subscribers
            .iter()
            .map(|it| PollFd::new(it.stream.as_fd(), PollFlags::POLLIN))
            .collect();
        if !socket::await_any(&mut sockets, until) {
            return Err(io::Error::other("some had no verdict"));
        }
        let ready: Vec<_> = sockets.iter().map(|socket| socket.any() == Some(true)).collect();
        for (subscriber, _) in subscribers.iter_mut().zip(ready).filter(|(_, ready)| *ready) {
            delays.extend(subscriber.read()?);
        }
    }
    Ok(delays)
}

/// What the kills under one number of subscribers measured, in milliseconds.
#[derive(Default)]
struct Samples {
    until_verdict: Vec<f64>,
    until_all_know: Vec<f64>,
    delays: Vec<f64>,
}

fn kill_one(
    cluster: &mut BenchCluster,
    crowd: usize,
    samples: &mut Samples,
    rng: &mut Rng,
) -> Result<()> {
    let member = cluster.members[0].port.address();
    let subscribers: io::Result<Vec<_>> = (0..crowd).map(|_| Subscriber::connect(member)).collect();
    let mut subscribers = subscribers.context("cannot subscribe")?;
    let victim = cluster.await_victim(rng);
    std::thread::scope(|scope| {
        let read = || await_death(&mut subscribers, clock::now() + 10 * SECOND);
        let reader = threads::spawn(scope, read).context("the reader")?;
        sleep(SECOND / 10);
        let times = cluster.time_detection(&[victim], Signal::SIGKILL)?;
        samples.until_all_know.push(times.all_ms);
        samples.until_verdict.push(millis(times.at, cluster.last_told(0, victim)));
        samples.delays.extend(threads::join(reader).context("the subscribers")?);
        Ok(())
    })?;
    drop(subscribers);
    cluster.launch(victim)?;
    cluster.await_status(victim, true)?;
    let mut client = cluster.endpoint(0).client();
    while client.metric("kvnode_subscribers").is_some_and(|count| count > 0.0) {
        sleep(SECOND / 10);
    }
    Ok(())
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let mut cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, MEMBERS)?;
    let mut rng = Rng::from_entropy();
    let mut samples = CROWDS.map(|_| Samples::default());
    for _ in 0..KILLS {
        for (crowd, samples) in CROWDS.into_iter().zip(&mut samples) {
            kill_one(&mut cluster, crowd, samples, &mut rng)?;
        }
    }
    let sorted = |values: &[f64]| values.iter().copied().collect::<Sorted>();
    let [alone, crowd] = samples;
    let delay = |who: &str, at: &str| format!("{who}: from the member's verdict, {at} (ms)");
    results.at_most(&delay("one subscriber", "median"), sorted(&alone.delays).median(), 10.0);
    results.note(&delay("1,000 subscribers", "median"), sorted(&crowd.delays).median());
    results.note(&delay("1,000 subscribers", "p99"), sorted(&crowd.delays).quantile(0.99));
    for (what, usual, crowded) in [
        ("the member's own verdict", alone.until_verdict, crowd.until_verdict),
        ("all members know", alone.until_all_know, crowd.until_all_know),
    ] {
        let name = |who: &str| format!("{who}: until {what}, median of {KILLS} kills (ms)");
        let usual = sorted(&usual).median().unwrap_or(f64::NAN);
        results.note(&name("one subscriber"), usual);
        results.at_most(&name("1,000 subscribers"), sorted(&crowded).median(), 1.25 * usual);
    }
    Ok(())
}
