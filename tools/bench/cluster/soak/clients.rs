//! Those who use the members and the leader during a soak.

use fdlab::client::member_client::{MemberEndpoint, key_path};
use kvnode_detector::wire::client;
use kvnode_detector::wire::message::Message;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_values::rng::Rng;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

const KEYS: u64 = 10_000;
const EVENT_STREAM: &str = "/events?stream=1";

/// Puts, gets and deletes on a new connection. Returns how many were answered with success.
pub(super) fn use_store(endpoint: &MemberEndpoint, until: Nanos) -> usize {
    let mut client = endpoint.client();
    let mut rng = Rng::from_entropy();
    let mut done = 0;
    let value = format!("\"{}\"", "v".repeat(98));
    while clock::now() < until {
        let (method, body) =
            [("PUT", &*value), ("PUT", &value), ("GET", ""), ("DELETE", "")][rng.index(4)];
        let path = key_path(&rng.below(KEYS).to_string());
        done += usize::from(client.call(method, &path, body).is_ok());
        clock::sleep_until(clock::now() + 10 * MS);
    }
    done
}

/// Follows the store's changes with their values, ten times a second. Returns how many it saw.
pub(super) fn watch_store(endpoint: &MemberEndpoint, until: Nanos) -> usize {
    let mut client = endpoint.client();
    let mut since = String::new();
    let mut seen = 0;
    while clock::now() < until {
        let page = client.json(&format!("/watch?values=1&timeout_ms=100{since}"));
        let page = page.unwrap_or_default();
        seen += page["changes"].as_array().map_or(0, Vec::len);
        since = page["cursor"].as_str().map_or(String::new(), |at| format!("&since={at}"));
        clock::sleep_until(clock::now() + 100 * MS);
    }
    seen
}

/// A stream of a member's events, none of which has been read.
pub(super) fn member_events(endpoint: &MemberEndpoint) -> io::Result<impl Read + Send + use<>> {
    endpoint.client().http.stream(EVENT_STREAM)
}

/// A subscriber that stays, and counts one kind of event until its node ends.
pub(super) struct EventCounter(JoinHandle<usize>);

impl EventCounter {
    pub(super) fn at_member(endpoint: &MemberEndpoint, event: &str) -> io::Result<Self> {
        Self::start(member_events(endpoint)?, event)
    }

    pub(super) fn at_leader(leader: SocketAddr, event: &str) -> io::Result<Self> {
        let mut stream = client::connect(&[leader], Duration::from_secs(60))?;
        stream.write_all(&Message::Subscribe { since: None }.to_line())?;
        Self::start(stream, event)
    }

    fn start(stream: impl Read + Send + 'static, event: &str) -> io::Result<Self> {
        let wanted = format!("\"event\":\"{event}\"");
        let count = move || {
            let lines = BufReader::new(stream).lines().map_while(Result::ok);
            lines.filter(|line| line.contains(&wanted)).count()
        };
        Builder::new().spawn(count).map(Self)
    }

    /// What the one that heard the least has counted. Their nodes must have ended.
    pub(super) fn fewest(counters: Vec<Self>) -> Option<f64> {
        let counts = counters.into_iter().map(|Self(thread)| thread.join().unwrap_or(0));
        counts.min().map(|count| count as f64)
    }
}
