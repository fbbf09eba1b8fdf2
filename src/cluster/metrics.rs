//! Counters, and the Prometheus text that shows them. No label holds a user's text.

use super::node::Node;
use crate::base::thread::lock;
use crate::cluster::protocol::membership::Status;
use crate::os::clock::{self, Nanos, SECOND, US};
use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const BUCKETS_US: [u64; 8] = [100, 500, 1000, 5000, 20_000, 100_000, 1_000_000, 10_000_000];
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

#[derive(Default)]
struct RequestStats {
    by_outcome: BTreeMap<(&'static str, u16), u64>,
    within: [u64; BUCKETS_US.len()],
    time: Nanos,
}

#[derive(Default)]
pub struct Metrics {
    pub commits: AtomicU64,
    pub calls_dropped: AtomicU64,
    requests: Mutex<RequestStats>,
}

impl Metrics {
    pub fn request(&self, method: &str, status: u16, took: Nanos) {
        let method = METHODS.into_iter().find(|known| *known == method).unwrap_or("other");
        let mut requests = lock(&self.requests);
        *requests.by_outcome.entry((method, status)).or_default() += 1;
        requests.time += took;
        requests
            .within
            .iter_mut()
            .zip(BUCKETS_US)
            .for_each(|(count, limit)| *count += u64::from(took <= limit * US));
    }
}

struct PrometheusText(String);

impl PrometheusText {
    /// `samples` are what follows the name, such as labels, and a value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(self.0, "# HELP kvnode_{name} {help}\n# TYPE kvnode_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "kvnode_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.family(name, kind, help, [(String::new(), value)]);
    }
}

pub fn render(node: &Node) -> String {
    let (view, gauges, mut text) =
        (node.view(), *lock(&node.gauges), PrometheusText(String::new()));
    let seconds = |span: Nanos| span as f64 / SECOND as f64;
    let with = |status: Status| {
        (
            format!("{{status=\"{}\"}}", status.name()),
            view.members.iter().filter(|member| member.status == status).count(),
        )
    };
    text.family("members", "gauge", "Members in this node's view.", Status::ALL.map(with));
    text.single(
        "ready",
        "1 once the node has joined and synced.",
        u8::from(node.not_ready().is_none()),
    );
    text.single(
        "peer_sent_bytes_total",
        "Bytes sent in calls to peers.",
        node.transport.sent_bytes.load(Relaxed),
    );
    text.single(
        "peer_received_bytes_total",
        "Bytes of their answers.",
        node.transport.received_bytes.load(Relaxed),
    );
    text.single(
        "peer_calls_dropped_total",
        "Calls not made because too many were open.",
        node.metrics.calls_dropped.load(Relaxed),
    );

    let counters = gauges.counters;
    let received = [("rumour", counters.by_rumour), ("sync", counters.by_sync)]
        .map(|(via, count)| (format!("{{via=\"{via}\"}}"), count));
    text.family(
        "replication_received_updates_total",
        "counter",
        "Updates that peers sent.",
        received,
    );
    text.single(
        "replication_lag_updates",
        "Updates that the latest sync has found missing.",
        counters.lag_updates,
    );
    let age =
        counters.last_sync.map(|at| (String::new(), seconds(clock::now().saturating_sub(at))));
    text.family(
        "replication_lag_seconds",
        "gauge",
        "Time since this node last matched a peer in full.",
        age,
    );
    text.single("store_keys", "Keys with a value.", gauges.keys);
    text.single("store_tombstones", "Deletes not yet collected.", gauges.tombstones);
    text.single("store_collected_tombstones_total", "Tombstones collected.", counters.collected);
    text.single(
        "store_commits_total",
        "Transactions written to disk.",
        node.metrics.commits.load(Relaxed),
    );
    text.single("store_file_bytes", "Size of the store's file.", node.disk.file_bytes());
    text.single("store_free_bytes", "Free space on its disk.", node.disk.free_bytes());

    let requests = lock(&node.metrics.requests);
    let outcomes = requests.by_outcome.iter().map(|((method, status), count)| {
        (format!("{{method=\"{method}\",code=\"{status}\"}}"), count)
    });
    text.family("http_requests_total", "counter", "HTTP requests answered.", outcomes);
    let count = requests.by_outcome.values().sum::<u64>() as f64;
    let buckets = BUCKETS_US
        .iter()
        .zip(requests.within)
        .map(|(&us, within)| (format!("_bucket{{le=\"{}\"}}", seconds(us * US)), within as f64));
    let ends =
        [("_bucket{le=\"+Inf\"}", count), ("_sum", seconds(requests.time)), ("_count", count)]
            .map(|(end, value)| (end.into(), value));
    text.family(
        "http_request_duration_seconds",
        "histogram",
        "Time to answer, waits in /watch included.",
        buckets.chain(ends),
    );
    text.0
}
